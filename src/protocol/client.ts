import * as v from 'valibot';
import { invariantStatusSchema } from './invariant.js';
import { incidentSchema } from './schemas.js';
import { snapshotSchema } from './slice-schemas.js';

/** The messages between `connect()` and a coordinator. A call has any progress, then one outcome. */

export const CLIENT_PATH = '/v1/client';

const id = v.pipe(v.number(), v.safeInteger());

export const fromClient = v.variant('type', [
  v.object({
    type: v.literal('call'),
    id,
    method: v.string(),
    params: v.record(v.string(), v.unknown()),
  }),
  v.object({ type: v.literal('cancel'), id }),
]);

export const toClient = v.variant('type', [
  v.object({ type: v.literal('incident'), incident: incidentSchema }),
  v.object({ type: v.literal('violation'), name: v.string(), snapshot: snapshotSchema }),
  v.object({ type: v.literal('invariant'), status: invariantStatusSchema }),
  v.object({ type: v.literal('progress'), id, reasons: v.array(v.string()) }),
  v.object({ type: v.literal('result'), id, result: v.optional(v.unknown()) }),
  v.object({ type: v.literal('error'), id, message: v.string() }),
]);

export type FromClient = v.InferOutput<typeof fromClient>;
export type ToClient = v.InferOutput<typeof toClient>;
