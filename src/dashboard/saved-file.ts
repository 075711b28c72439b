import type { Recording } from '../protocol/recording.js';
import type { Snapshot } from '../protocol/snapshot.js';

const MAX_MIB = 128;

type Shape = (value: unknown) => boolean;

const text: Shape = (value) => typeof value === 'string';
const end: Shape = (value) => value === null || text(value);
const list =
  (item: Shape): Shape =>
  (value) =>
    Array.isArray(value) && value.every(item);
const optional =
  (shape: Shape): Shape =>
  (value) =>
    value === undefined || shape(value);
const object =
  (fields: Record<string, Shape> = {}): Shape =>
  (value) =>
    typeof value === 'object' &&
    value !== null &&
    Object.entries(fields).every(([name, shape]) => shape(Reflect.get(value, name)));
const pair: Shape = (value) => list(Number.isFinite)(value) && (value as number[]).length === 2;

const STATE = { service: text, instance: text, variables: object() };
const MESSAGE = { kind: text, name: text };
const missing = list(object({ kind: text, name: text, reason: text }));
const events = list(object({ time: pair, set: optional(object()) }));

const SNAPSHOT = {
  takenAt: text,
  instances: list(object(STATE)),
  inTransit: list(object({ ...MESSAGE, from: end, to: end })),
  missing,
};

function fieldsOf(recording: Recording): Record<string, Shape> {
  const place = optional((value) => {
    if (!pair(value)) return false;
    const [instance, event] = value as [number, number];
    return recording.instances[instance]?.events[event] !== undefined;
  });
  return {
    startedAt: text,
    instances: list(object({ ...STATE, start: pair, end: pair, events })),
    messages: list(object({ ...MESSAGE, sent: place, received: place })),
    missing,
  };
}

/** A file may hold anything, so all that the page reads of it is checked first. */
export async function readSaved(file: File): Promise<Recording | Snapshot> {
  if (file.size > MAX_MIB * 2 ** 20) throw new Error(`it is larger than ${MAX_MIB} MiB`);
  const content = await file.text();
  let saved: Recording | Snapshot;
  try {
    saved = JSON.parse(content);
  } catch {
    throw new Error('it is not JSON');
  }
  if (!object()(saved) || !('startedAt' in saved || 'takenAt' in saved))
    throw new Error('it is neither a recording nor a snapshot');
  if (saved.format !== 1) throw new Error('this dashboard reads only format 1');
  for (const [name, shape] of Object.entries('startedAt' in saved ? fieldsOf(saved) : SNAPSHOT))
    if (!shape(Reflect.get(saved, name))) throw new Error(`its "${name}" field is malformed`);
  return saved;
}
