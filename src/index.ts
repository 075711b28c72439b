export { createAgent } from './agent/agent.js';
export type {
  AcquireOptions,
  AdapterKit,
  AdapterOptions,
  AnyFunction,
  CallAlias,
  Hold,
  Link,
  RelevantEvent,
  Resource,
  ResourceOptions,
  ScopeOptions,
  SharedLock,
  SlotOptions,
  Wait,
  WaitOptions,
} from './agent/api/adapter-api.js';
export type {
  Agent,
  AgentEvents,
  AgentOptions,
  CapturedMessage,
  Inspection,
  Variable,
  VariableOptions,
} from './agent/api/agent-api.js';
export type {
  CallOptions,
  Channel,
  ChannelOptions,
  Contents,
  MessageOptions,
  Queue,
  QueueCounts,
  QueueListing,
  QueueOptions,
  ReceiveOptions,
  SendOptions,
  Sent,
  Task,
} from './agent/api/channel-api.js';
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
