import { gunzipSync, gzipSync } from 'node:zlib';
import * as v from 'valibot';
import { LIMITS } from '../../protocol/limits.js';
import { count, type Schema } from '../../protocol/schema-parts.js';
import { check, decode } from '../../protocol/schemas.js';

const FORMAT = 1;
const stored = v.object({ format: count, value: v.unknown() });

/** What a fleet keeps in JetStream is versioned JSON, compressed to stay within `max_payload`. */
export function pack(value: unknown): Buffer {
  return gzipSync(JSON.stringify({ format: FORMAT, value }));
}

export function unpack<T>(schema: Schema<T>, data: Uint8Array): T {
  const json = gunzipSync(data, { maxOutputLength: LIMITS.messageBytes }).toString();
  const { format, value } = decode(stored, json);
  if (format > FORMAT)
    throw new Error(`it has format ${format}, and this version reads format ${FORMAT}`);
  return check(schema, value);
}
