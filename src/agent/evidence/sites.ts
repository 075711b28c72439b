import { findSourceMap } from 'node:module';
import { isAbsolute, join, relative, sep } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Site } from '../../protocol/incident.js';
import { shorten } from '../../protocol/limits.js';
import { getOrCreate, trim } from '../../util/collections.js';
import { realClock } from '../api/real-clock.js';
import { attempt } from '../ledger/ledger.js';

/** Frames that V8 has noted and nobody has formatted yet, which is where the cost lies. */
export interface Trace {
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

export function captureTrace(depth: number): Trace {
  const trace: Trace = {};
  const limit = Error.stackTraceLimit;
  // Reflect.set does not throw where the intrinsics are frozen.
  Reflect.set(Error, 'stackTraceLimit', depth);
  Error.captureStackTrace(trace, captureTrace);
  Reflect.set(Error, 'stackTraceLimit', limit);
  return trace;
}

export function framesOf(trace: Trace): NodeJS.CallSite[] {
  if (trace.frames) return trace.frames;
  // Redefined, not assigned: some libraries put an accessor here that wraps whatever is set.
  const installed = Object.getOwnPropertyDescriptor(Error, 'prepareStackTrace');
  const value = (_: Error, frames: NodeJS.CallSite[]): NodeJS.CallSite[] => frames;
  Reflect.defineProperty(Error, 'prepareStackTrace', { value, configurable: true, writable: true });
  try {
    trace.frames = Array.isArray(trace.stack) ? trace.stack : [];
  } finally {
    if (installed) Reflect.defineProperty(Error, 'prepareStackTrace', installed);
    else Reflect.deleteProperty(Error, 'prepareStackTrace');
  }
  return trace.frames;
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

export function firstSiteOf(trace: Trace | undefined): Site | undefined {
  return trace && sitesOf(framesOf(trace))[0];
}

const ORIGIN_DEPTH = 24;

export function captureOrigin(): Trace {
  return captureTrace(ORIGIN_DEPTH);
}

const BURST = 500;
const REFILL_MS = 200;

/** A capture costs 20 to 100 microseconds: enough for every wait of a quiet process, and few of a busy one. */
class Budget {
  private credit = BURST;
  private at = realClock.now();
  /** Refusals need no look at the clock. */
  private resting = false;

  take(): boolean {
    if (this.resting) return false;
    const now = realClock.now();
    this.credit = Math.min(BURST, this.credit + (now - this.at) / REFILL_MS) - 1;
    this.at = now;
    if (this.credit < 1) this.rest();
    return true;
  }

  private rest(): void {
    this.resting = true;
    realClock.after(REFILL_MS, () => {
      this.resting = false;
    });
  }
}

const ordinary = new Budget();
const contended = new Budget();

/** `contended`: a full resource is involved. Those have a budget that healthy traffic cannot use up. */
export type Urgency = 'ordinary' | 'contended' | 'needed';

/**
 * Notes where a wait begins. Await chains give the line later and for free, but not where no function
 * awaits (`() => limit(work)`).
 */
export function noteOrigin(urgency: Urgency): Trace | undefined {
  const allowed = urgency === 'needed' || (urgency === 'ordinary' ? ordinary : contended).take();
  return allowed ? captureOrigin() : undefined;
}
