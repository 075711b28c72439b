import * as v from 'valibot';
import type { Recording } from './recording.js';
import { amount, count, finite, id, type Schema, text } from './schema-parts.js';
import { messageFields, missing, variables } from './slice-schemas.js';

const interval = v.pipe(
  v.tuple([finite, finite]),
  v.check(([earliest, latest]) => earliest <= latest),
);
const place = v.optional(v.tuple([count, count]));

export const recordingSchema: Schema<Recording> = v.object({
  format: v.literal(1),
  startedAt: text,
  durationMs: amount,
  driftPpm: amount,
  instances: v.array(
    v.object({
      service: text,
      instance: id,
      variables,
      start: interval,
      end: interval,
      events: v.array(v.object({ time: interval, set: v.optional(variables) })),
    }),
  ),
  messages: v.array(v.object({ ...messageFields, sent: place, received: place })),
  missing,
});
