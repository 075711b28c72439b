export type * from './agent/adapter-api.js';
export { createAgent } from './agent/agent.js';
export type * from './agent/agent-api.js';
export { DeadlockError } from './agent/breaking.js';
export type * from './agent/channel-api.js';
export type * from './protocol/incident.js';
export type * from './protocol/snapshot.js';
export type { Json } from './protocol/state.js';
export { formatIncident } from './report/text.js';
