import * as detectors from './detectors.js';
import * as markerSnapshots from './marker-snapshots.js';
import * as mattern from './mattern.js';
import type { Algorithm } from './model.js';
import { STILLPOINT } from './stillpoint.js';
import * as taggedSnapshots from './tagged-snapshots.js';

const classics = [markerSnapshots, taggedSnapshots, mattern, detectors]
  .flatMap((module) => Object.values(module))
  .filter((value): value is Algorithm => typeof value === 'object');

export const ALGORITHMS = [...STILLPOINT, ...classics];

export const titleOf = ({ question, workload }: Algorithm) =>
  question === 'deadlock' ? `deadlock, ${workload}` : question;
