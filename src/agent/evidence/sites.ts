import { findSourceMap } from 'node:module';
import { isAbsolute, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Site } from '../../protocol/incident.js';
import { shorten } from '../../protocol/limits.js';
import { getOrCreate, trim } from '../../util/collections.js';
import { attempt } from '../../util/errors.js';
import { TokenBucket } from '../../util/token-bucket.js';
import { realClock } from '../api/real-clock.js';

/** Frames that V8 has noted. Most of the cost is in formatting them, which waits until a wave asks. */
export interface CapturedStack {
  stack?: unknown;
  frames?: NodeJS.CallSite[];
}

/** In a bundle our frames share a file with the application's, and only a source map can part them. */
const OWN_CODE =
  typeof __filename === 'string' &&
  __filename.endsWith(join('src', 'agent', 'evidence', 'sites.js'))
    ? join(__dirname, '..', '..', '..') + sep
    : undefined;
const SITES_CACHED_MAX = 5000;
const sites = new Map<string, Site | undefined>();

export function captureStack(depth: number): CapturedStack {
  const captured: CapturedStack = {};
  const limit = Error.stackTraceLimit;
  // Reflect.set does not throw where the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', depth);
  Error.captureStackTrace(captured, captureStack);
  Reflect.set(Error, 'stackTraceLimit', limit);
  return captured;
}

export function framesOf(captured: CapturedStack): NodeJS.CallSite[] {
  if (captured.frames) return captured.frames;
  // Redefined, not assigned: some libraries put an accessor here that wraps whatever is set.
  const installed = Object.getOwnPropertyDescriptor(Error, 'prepareStackTrace');
  const value = (_: Error, frames: NodeJS.CallSite[]): NodeJS.CallSite[] => frames;
  Reflect.defineProperty(Error, 'prepareStackTrace', { value, configurable: true, writable: true });
  try {
    captured.frames = Array.isArray(captured.stack) ? captured.stack : [];
  } finally {
    if (installed) Reflect.defineProperty(Error, 'prepareStackTrace', installed);
    else Reflect.deleteProperty(Error, 'prepareStackTrace');
  }
  return captured.frames;
}

function pathOf(file: string): string {
  return file.startsWith('file:') ? (attempt(() => fileURLToPath(file)) ?? file) : file;
}

function isApplication(path: string): boolean {
  return !/^node:|[\\/]node_modules[\\/]/.test(path) && !(OWN_CODE && path.startsWith(OWN_CODE));
}

/** Whether Stillpoint's own code threw it. Undefined if its stack does not tell, as in a bundle. */
export function wasThrownByUs(error: unknown): boolean | undefined {
  const stack = error instanceof Error ? attempt(() => String(error.stack)) : undefined;
  const top = stack
    ?.split('\n')
    .find((line) => /^\s+at (?!(.* \()?node:).*:\d+:\d+\)?$/.test(line));
  return OWN_CODE === undefined ? undefined : top?.includes(OWN_CODE);
}

/** Source maps reach us through Node's own cache, or through whoever formats stacks. */
function original(frame: NodeJS.CallSite, site: Site): Site {
  const entry = attempt(() => findSourceMap(site.file)?.findEntry(site.line - 1, site.column - 1));
  if (entry && 'originalSource' in entry && entry.originalSource) {
    const { originalSource: file, originalLine, originalColumn } = entry;
    return { file, line: originalLine + 1, column: originalColumn + 1 };
  }
  const text: unknown = attempt(() => Error.prepareStackTrace?.(new Error(), [frame]));
  const match =
    typeof text === 'string' && /\n\s*at (?:async )?(?:.*? \()?(.+):(\d+):(\d+)\)?\s*$/.exec(text);
  return match
    ? { file: match[1] as string, line: Number(match[2]), column: Number(match[3]) }
    : site;
}

function siteOf(frame: NodeJS.CallSite): Site | undefined {
  const name = frame.getFileName();
  const line = frame.getLineNumber();
  if (!name || !line) return undefined;
  const column = frame.getColumnNumber() ?? 1;
  trim(sites, SITES_CACHED_MAX);
  return getOrCreate(sites, `${name}:${line}:${column}`, () => {
    if (!isApplication(pathOf(name))) return undefined;
    const site = original(frame, { file: name, line, column });
    const path = pathOf(site.file);
    // A bundle hides its libraries until it is mapped back.
    if (!isApplication(path)) return undefined;
    const near = isAbsolute(path) ? attempt(() => relative(process.cwd(), path)) : undefined;
    const fn = frame.getFunctionName();
    return {
      ...site,
      file: shorten(near && !near.startsWith('..') ? near : path),
      ...(fn && { function: shorten(fn) }),
    };
  });
}

/** The application's own frames, without those of libraries, Node or Stillpoint. */
export function sitesOf(frames: readonly NodeJS.CallSite[]): Site[] {
  return frames.flatMap((frame) => siteOf(frame) ?? []);
}

export function firstSiteOf(captured: CapturedStack | undefined): Site | undefined {
  return captured && sitesOf(framesOf(captured))[0];
}

const CALLERS_DEPTH = 24;

export function captureCallers(): CapturedStack {
  return captureStack(CALLERS_DEPTH);
}

const BURST = 500;
const REFILL_MS = 200;

/** A capture costs 20 to 100 microseconds. The budget covers every wait of a quiet process, and few of a busy one. */
class Budget {
  private readonly bucket = new TokenBucket(realClock.now, REFILL_MS, BURST);
  /** While it rests, a refusal needs no look at the clock. */
  private resting = false;

  take(): boolean {
    if (this.resting) return false;
    if (this.bucket.take()) return true;
    this.resting = true;
    realClock.after(REFILL_MS, () => {
      this.resting = false;
    });
    return false;
  }
}

const ordinary = new Budget();
const contended = new Budget();

/** `contended`: a full resource is involved. Those have a budget that healthy traffic cannot use up. */
export type Urgency = 'ordinary' | 'contended' | 'needed';

/**
 * Notes where a wait begins. An await chain can give the line later at no cost now, but only if some
 * function awaits, and in `() => limit(work)` none does.
 */
export function noteStack(urgency: Urgency): CapturedStack | undefined {
  const allowed = urgency === 'needed' || (urgency === 'ordinary' ? ordinary : contended).take();
  return allowed ? captureCallers() : undefined;
}
