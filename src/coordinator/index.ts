export type { Detection, InstanceState, Predicate } from '../detection/predicate.js';
export { connect } from './connect.js';
export { createCoordinator } from './coordinator.js';
export type * from './coordinator-api.js';
export type { LocallyStableOptions, ServicesOption } from './predicates.js';
export { allOf, anyOf, locallyStable, terminated, virtualTimePast } from './predicates.js';
