import * as v from 'valibot';
import type { ResourceEntry, TaskEntry } from './entries.js';
import { incidentSchema } from './incident-schema.js';
import { isTooDeep, LIMITS } from './limits.js';
import type { Query, Report, ToAgent, ToCoordinator } from './messages.js';
import type { Overview } from './overview.js';
import {
  amount,
  count,
  finite,
  flag,
  front,
  id,
  ids,
  json,
  type Schema,
  site,
  taskKind,
  text,
} from './schema-parts.js';
import { sliceQuery, sliceReading, snapshotSchema, snapshotSettings } from './slice-schemas.js';
import type { Answer, Condition } from './state.js';
import { nominations, signals, trace } from './telemetry-schemas.js';

export { incidentSchema };

const addresses = v.pipe(ids, v.maxLength(LIMITS.addresses));
const capabilities = v.optional(addresses);

const hold = v.object({
  id,
  task: v.optional(id),
  weight: amount,
  dirty: flag,
  manual: flag,
  pinned: flag,
  abandonedMs: v.optional(amount),
  site: v.optional(site),
});

const task: Schema<TaskEntry> = v.object({
  id,
  name: text,
  kind: taskKind,
  dirty: flag,
  version: count,
  startedAt: amount,
  ended: flag,
  serves: v.optional(id),
  trace,
  waitedMs: v.optional(amount),
  aliases: v.optional(ids),
  waits: v.array(
    v.object({
      id,
      label: text,
      target: v.variant('kind', [
        v.object({ kind: v.literal('slot'), resource: id, weight: amount }),
        v.object({ kind: v.literal('tasks'), tasks: ids, need: count }),
        v.object({
          kind: v.literal('call'),
          key: v.optional(id),
          aliases: v.optional(
            v.array(
              v.object({ key: id, by: v.picklist(['connection', 'id', 'content']), exact: flag }),
            ),
          ),
          address: v.optional(id),
        }),
        v.object({ kind: v.literal('unknown') }),
      ]),
      awaited: v.optional(v.picklist(['seen', 'race', 'unseen'])),
      stack: v.optional(v.array(site)),
      breakable: v.optional(flag),
    }),
  ),
});

const resource: Schema<ResourceEntry> = v.object({
  id,
  name: text,
  kind: text,
  dirty: flag,
  capacity: amount,
  waiters: count,
  doubt: v.optional(text),
  holds: v.array(hold),
  heaviest: v.optional(amount),
  stillMs: amount,
  heldBy: v.optional(ids),
  consumers: v.optional(count),
  serves: v.optional(ids),
  note: v.optional(text),
  front,
});

const services = v.optional(v.array(text));
const queueEntries = v.array(
  v.object({
    key: id,
    name: text,
    channel: v.optional(text),
    consumers: count,
    active: count,
    pending: v.optional(count),
    brokerConsumers: v.optional(count),
    retains: v.optional(flag),
    detail: v.optional(text),
  }),
);

const tally = { channel: text, sent: count, received: count };
const tallies = v.array(v.object(tally));

const condition: Schema<Condition> = v.variant('kind', [
  v.object({
    kind: v.literal('variables'),
    services,
    names: v.array(text),
    until: v.optional(v.record(text, json)),
  }),
  v.object({ kind: v.literal('idle'), services }),
  v.object({ kind: v.literal('time'), services, clock: text, past: finite }),
]);

const answer: Schema<Answer> = v.variant('kind', [
  v.object({
    kind: v.literal('variables'),
    ruledOut: flag,
    values: v.array(v.object({ name: text, value: json, dirty: flag })),
  }),
  v.object({
    kind: v.literal('idle'),
    ruledOut: flag,
    dirty: flag,
    version: count,
    busy: v.array(text),
    tallies,
    queues: queueEntries,
  }),
  v.object({
    kind: v.literal('time'),
    ruledOut: flag,
    past: v.optional(flag),
    tallies,
    floor: v.optional(finite),
    open: v.optional(v.array(text)),
    ended: v.optional(count),
    unstamped: v.optional(v.array(v.object({ ...tally, queued: flag }))),
    queues: v.optional(queueEntries),
  }),
]);

const overview: Schema<Overview> = v.object({
  resources: v.array(
    v.object({
      id,
      name: text,
      kind: text,
      capacity: v.nullable(amount),
      held: amount,
      waiters: count,
    }),
  ),
  resourceCount: count,
  tasks: v.array(
    v.object({
      id,
      name: text,
      kind: taskKind,
      parent: v.optional(id),
      ageMs: amount,
      holds: v.array(text),
      waits: v.array(v.object({ label: text, site: v.optional(site) })),
    }),
  ),
  taskCount: count,
});

const query: Schema<Query> = v.object({
  waits: v.optional(v.object({ keys: ids, explain: flag, signals })),
  conditions: v.optional(v.array(condition)),
  slice: v.optional(sliceQuery),
  overview: v.optional(v.object({ tasks: flag })),
});

const report: Schema<Report> = v.object({
  instance: id,
  service: text,
  answers: v.optional(v.array(answer)),
  slice: v.optional(sliceReading),
  overview: v.optional(overview),
  waits: v.optional(
    v.object({
      tasks: v.array(task),
      resources: v.array(resource),
      callers: v.optional(ids),
      unfinished: v.optional(flag),
      claims: v.array(v.object({ key: id, hold })),
      suspectAfterMs: amount,
      stallAfterMs: amount,
      break: v.picklist(['never', 'confirmed', 'suspected']),
      final: flag,
      nominations,
    }),
  ),
});

const reply = v.object({ type: v.literal('reply'), id: count, reports: v.array(report) });

export const toCoordinator: Schema<ToCoordinator> = v.variant('type', [
  v.object({
    type: v.literal('hello'),
    version: count,
    instance: id,
    service: text,
    addresses,
    rejoining: v.optional(flag),
    capabilities,
  }),
  v.object({ type: v.literal('found'), incident: incidentSchema, anchors: ids }),
  v.object({ type: v.literal('ask'), id: count, settings: snapshotSettings }),
  v.object({ type: v.literal('goodbye'), tallies, disabled: v.optional(flag) }),
  reply,
  v.object({ type: v.literal('request'), watch: id, keys: v.optional(ids) }),
  v.object({ type: v.literal('listening'), addresses }),
]);

export const toAgent: Schema<ToAgent> = v.variant('type', [
  v.object({
    type: v.literal('answered'),
    id: count,
    snapshot: v.optional(snapshotSchema),
    error: v.optional(text),
  }),
  v.object({ type: v.literal('unwatch'), watch: id }),
  v.object({ type: v.literal('welcome'), version: count, capabilities }),
  v.object({
    type: v.literal('wave'),
    id: count,
    watch: id,
    follows: v.optional(count),
    query,
    route: v.optional(
      v.object({
        topology: v.picklist(['tree', 'ring']),
        instances: ids,
        reports: v.array(report),
      }),
    ),
  }),
  reply,
  v.object({
    type: v.literal('notice'),
    incident: incidentSchema,
    anchors: ids,
    victim: v.optional(id),
  }),
]);

/** Throws an error that names the first field at fault, and none of its content. */
export function check<T>(schema: Schema<T>, value: unknown): T {
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  throw new Error(
    `${v.getDotPath(issue) ?? 'top level'}: expected ${issue.expected ?? issue.type}`,
  );
}

export function decode<T>(schema: Schema<T>, json: string): T {
  if (isTooDeep(json)) throw new Error(`expected at most ${LIMITS.nesting} levels of nesting`);
  let value: unknown;
  try {
    value = JSON.parse(json);
  } catch {
    throw new Error('not JSON');
  }
  return check(schema, value);
}
