import { createReadStream } from 'node:fs';
import { isHistory, parseHistory } from '../coordinator/history-format.js';
import type { Incident } from '../protocol/incident.js';
import type { Recording } from '../protocol/recording.js';
import { recordingSchema } from '../protocol/recording-schema.js';
import { check, incidentSchema } from '../protocol/schemas.js';
import { snapshotSchema } from '../protocol/slice-schemas.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { printWarning } from '../report/emit.js';
import { attempt, messageOf } from '../util/errors.js';

export type Saved = Incident | Recording | (Snapshot & { violated?: string });

const FORMAT = 1;
const MEGABYTES_MAX = 256;
/** Each kind, and the fields that identify it. A recording has `instances` too, so it comes first. */
const KINDS = [
  ['recording', 'durationMs', 'messages'],
  ['snapshot', 'instances', 'takenAt'],
  ['incident', 'verdict', 'detectedAt'],
] as const;
const FILE_ERRORS: Record<string, string> = {
  ENOENT: 'no such file',
  EISDIR: 'expected a file, got a folder',
  EACCES: 'no permission to read it',
};

async function readBytes(file: string): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of file === '-' ? process.stdin : createReadStream(file)) {
    size += chunk.length;
    if (size > MEGABYTES_MAX * 2 ** 20) throw new Error(`expected at most ${MEGABYTES_MAX} MB`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** JSON starts with an ASCII character, so a zero byte shows UTF-16 even without a byte order mark. */
function decodeText(bytes: Buffer): string {
  const [a, b] = bytes;
  const big = a === 0 || (a === 0xfe && b === 0xff);
  const little = b === 0 || (a === 0xff && b === 0xfe);
  const encoding = big ? 'utf-16be' : little ? 'utf-16le' : 'utf-8';
  const text = attempt(() => new TextDecoder(encoding, { fatal: true }).decode(bytes));
  if (text?.includes('\0') === false) return text;
  // Guessing a code page would misread names in silence.
  throw new Error('expected text in UTF-8 or UTF-16; save it as UTF-8');
}

function parseJson(text: string): { value: unknown } | { error: string } {
  try {
    return { value: JSON.parse(text.trim()) };
  } catch (error) {
    return { error: `not JSON (${messageOf(error)})` };
  }
}

function recordingOf(value: unknown): Recording {
  const recording = check(recordingSchema, value);
  const stray = recording.messages.findIndex(({ sent, received }) =>
    [sent, received].some((end) => end && !recording.instances[end[0]]?.events[end[1]]),
  );
  if (stray >= 0) throw new Error(`messages.${stray}: expected its ends to be recorded events`);
  return recording;
}

function savedOf(value: unknown, place: string): Saved {
  const fields = Object(value) as Record<string, unknown>;
  const { format, violated } = fields;
  if (typeof format === 'number' && format > FORMAT) {
    throw new Error(
      `${place}it has format ${format}, and this version reads format ${FORMAT}. Update stillpoint.`,
    );
  }
  const what = KINDS.find(([, ...marks]) => marks.some((mark) => mark in fields))?.[0];
  if (!what) throw new Error(`${place}expected an incident or a snapshot or a recording`);
  try {
    if (what === 'recording') return recordingOf(value);
    if (what === 'incident') return check(incidentSchema, value);
    return { ...(typeof violated === 'string' && { violated }), ...check(snapshotSchema, value) };
  } catch (error) {
    throw new Error(`${place}not a valid ${what} (${messageOf(error)})`);
  }
}

function itemsOf(value: unknown, place: string): Saved[] {
  // `status --json` keeps its list under `incidents`.
  const list: unknown = Object(value).incidents ?? value;
  if (!Array.isArray(list)) return [savedOf(value, place)];
  return list.map((item, index) => savedOf(item, `${place}item ${index + 1}: `));
}

function parseSaved(text: string): Saved[] {
  if (text.trim() === '') throw new Error('it is empty');
  if (isHistory(text)) {
    const { history, damaged } = parseHistory(text);
    if (damaged.length > 0)
      printWarning(`skipped ${damaged.length} damaged line(s), from line ${damaged[0]}`);
    return history.records();
  }
  const whole = parseJson(text);
  if ('value' in whole) return itemsOf(whole.value, '');
  const lines = text.split(/\r\n?|\n/);
  if ('error' in parseJson(lines.find((line) => line.trim()) ?? '')) throw new Error(whole.error);
  return lines.flatMap((line, index) => {
    if (line.trim() === '') return [];
    const parsed = parseJson(line);
    if ('error' in parsed) throw new Error(`line ${index + 1}: ${parsed.error}`);
    return itemsOf(parsed.value, `line ${index + 1}: `);
  });
}

/** The incidents, snapshots and recordings in a file of JSON or JSON lines. `-` is standard input. */
export async function readSaved(file: string): Promise<Saved[]> {
  try {
    return parseSaved(decodeText(await readBytes(file)));
  } catch (error) {
    const cause = FILE_ERRORS[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
    throw new Error(`${file === '-' ? 'standard input' : file}: ${cause}`);
  }
}
