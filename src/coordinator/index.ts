export type { Detection, Predicate } from '../detection/predicates/predicate.js';
export type { InvariantStatus } from '../protocol/invariant.js';
export type { InstanceState, Snapshot } from '../protocol/snapshot.js';
export { connect } from './connect.js';
export { createCoordinator } from './coordinator.js';
export type {
  Connection,
  ConnectOptions,
  Coordinator,
  CoordinatorEvents,
  CoordinatorOptions,
  DrainedOptions,
  Invariant,
  LogEntry,
  RecordOptions,
  SnapshotOptions,
  Violation,
  VirtualTimeOptions,
  WaitingOptions,
} from './coordinator-api.js';
export type { LocallyStableOptions, ServicesOption } from './predicates.js';
export { allOf, anyOf, locallyStable, stable, terminated, virtualTimePast } from './predicates.js';
