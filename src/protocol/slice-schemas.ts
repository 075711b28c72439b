import * as v from 'valibot';
import { amount, count, finite, flag, id, ids, json, type Schema, text } from './schema-parts.js';
import type { SliceQuery, SliceReading } from './slices.js';
import type { Snapshot, SnapshotSettings } from './snapshot.js';

const moment = { turn: count, at: amount };
const captured = v.optional(v.object({ value: v.optional(json) }));
export const variables = v.record(text, json);

export const messageFields = {
  kind: v.picklist(['request', 'response', 'message']),
  channel: text,
  name: text,
  payload: v.optional(json),
};

export const sliceQuery: Schema<SliceQuery> = v.variant('phase', [
  v.object({ phase: v.literal('start'), limitMs: amount }),
  v.object({ phase: v.literal('ping') }),
  v.object({ phase: v.literal('cut'), last: flag }),
  v.object({ phase: v.literal('more'), last: flag }),
  v.object({
    phase: v.literal('stop'),
    timeoutMs: amount,
    expected: v.object({
      requests: v.array(v.object({ id, address: id })),
      replies: ids,
      lanes: v.array(v.object({ lane: id, received: count })),
    }),
  }),
]);

export const sliceReading: Schema<SliceReading> = v.object({
  variables: v.optional(variables),
  captures: flag,
  events: v.array(
    v.variant('type', [
      v.object({ type: v.literal('set'), ...moment, name: text, value: json }),
      v.object({ type: v.picklist(['send', 'receive', 'fail']), ...moment, note: count }),
    ]),
  ),
  notes: v.array(
    v.tuple([
      count,
      v.object({
        role: v.picklist(['call', 'serve', 'send', 'receive']),
        channel: text,
        name: text,
        earlier: v.optional(flag),
        id: v.optional(id),
        hash: v.optional(id),
        lane: v.optional(id),
        ordinal: v.optional(count),
        time: v.optional(finite),
        address: v.optional(id),
        stage: v.optional(v.picklist(['linked', 'answered'])),
        redirected: v.optional(flag),
        abandoned: v.optional(flag),
        payload: captured,
        reply: captured,
      }),
    ]),
  ),
  lanes: v.array(
    v.object({
      lane: id,
      name: text,
      sent: count,
      received: count,
      ordered: flag,
      distinct: flag,
      brokered: v.optional(flag),
      since: v.optional(finite),
      firstAt: v.optional(finite),
      consumers: count,
    }),
  ),
  listings: v.array(
    v.object({
      lane: id,
      messages: v.optional(v.array(v.object({ id, payload: captured }))),
      pending: v.optional(count),
      consumers: v.optional(count),
      error: v.optional(text),
      continued: v.optional(flag),
    }),
  ),
  logged: v.optional(count),
  at: v.optional(amount),
  handled: v.optional(v.object({ least: v.optional(finite), unstamped: v.optional(text) })),
  more: v.optional(flag),
  error: v.optional(text),
});

export const snapshotSettings: Schema<SnapshotSettings> = v.object({
  phases: v.optional(v.picklist([2, 3])),
  cut: v.optional(v.picklist(['latest', 'earliest'])),
  timeoutMs: v.optional(amount),
  outside: v.optional(v.array(text)),
});

export const missing = v.array(
  v.object({ kind: v.picklist(['agent', 'channel']), name: text, reason: text }),
);

export const snapshotSchema: Schema<Snapshot> = v.object({
  format: v.literal(1),
  takenAt: text,
  instances: v.array(v.object({ service: text, instance: id, variables })),
  inTransit: v.array(
    v.object({
      from: v.nullable(text),
      to: v.nullable(text),
      ...messageFields,
      time: v.optional(finite),
    }),
  ),
  missing,
  statesOnly: v.optional(v.literal(true)),
});
