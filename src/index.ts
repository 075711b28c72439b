export { createAgent } from './agent/agent.js';
export type {
  Agent,
  AgentEvents,
  AgentOptions,
  CapturedMessage,
  Inspection,
  Variable,
  VariableOptions,
} from './agent/api/agent-types.js';
export type {
  AcquireOptions,
  Channel,
  Hold,
  MessageOptions,
  Queue,
  ReceiveOptions,
  Resource,
  ScopeOptions,
  SendOptions,
  Task,
  Wait,
} from './agent/api/handle-types.js';
export type { AdapterKit } from './agent/api/kit-types.js';
export type {
  AdapterOptions,
  CallAlias,
  CallOptions,
  ChannelOptions,
  Contents,
  Link,
  QueueCounts,
  QueueListing,
  QueueOptions,
  RelevantEvent,
  ResourceOptions,
  Sent,
  SharedLock,
  SlotOptions,
  WaitOptions,
} from './agent/api/option-types.js';
export { type RealClock, realClock } from './agent/api/real-clock.js';
export { DeadlockError } from './agent/tracking/breaking.js';
export type {
  Incident,
  IncidentHold,
  IncidentResource,
  IncidentTask,
  IncidentWait,
  Inference,
  Site,
} from './protocol/incident.js';
export type {
  InstanceState,
  InTransit,
  Missing,
  Snapshot,
  SnapshotSettings,
} from './protocol/snapshot.js';
export type { Json } from './protocol/state.js';
export { formatIncident } from './report/text.js';
export type { AnyFunction } from './util/patch.js';
