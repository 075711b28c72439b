export { createCoordinator } from './coordinator.js';
export type * from './coordinator-api.js';
