import * as v from 'valibot';
import { amount, flag, id, type Schema } from './schema-parts.js';
import { AGENT, COORDINATOR, SIGNALS } from './telemetry.js';

const hex = (length: number): Schema<string> =>
  v.pipe(v.string(), v.length(length), v.regex(/^[\da-f]+$/i));

export const trace = v.optional(v.object({ traceId: hex(32), spanId: hex(16), sampled: flag }));
const nominee = v.optional(v.picklist([AGENT, COORDINATOR]));

export const nominations = v.optional(v.object({ traces: nominee, metrics: nominee }));
export const signals = v.optional(v.array(v.picklist(SIGNALS)));
export const telemetry = v.optional(
  v.object({ traces: v.optional(id), metrics: v.optional(id), waitedMs: v.optional(amount) }),
);
