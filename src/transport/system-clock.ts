import { performance } from 'node:perf_hooks';
import * as timers from 'node:timers';
import { type Clock, DELAY_MAX_MS } from '../util/clock.js';

// Taken once, so that an application's fake timers do not stop detection.
const { setTimeout, clearTimeout, setImmediate } = timers;
const now = performance.now.bind(performance);
const wall = Date.now;

/** Real time. Its timers never keep a process alive. */
export const systemClock: Clock = {
  now,
  wall,
  after(delayMs, callback) {
    const timer = setTimeout(callback, Math.min(Math.ceil(delayMs), DELAY_MAX_MS)).unref();
    return () => clearTimeout(timer);
  },
};

/** Runs `callback` in a turn of the event loop of its own. */
export function defer(callback: () => void): void {
  setImmediate(callback);
}

/** Keeps the process alive until the result is called, or for `limitMs`, when it calls `expired`. */
export function keepAlive(limitMs: number, expired = (): unknown => undefined): () => void {
  const timer = setTimeout(expired, limitMs);
  return () => clearTimeout(timer);
}
