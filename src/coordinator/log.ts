import { printWarning } from '../report/emit.js';
import { systemClock } from '../transport/system-clock.js';
import type { Clock } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import { TokenBucket } from '../util/token-bucket.js';
import type { LogEntry } from './coordinator-api.js';

export type Log = (entry: LogEntry) => void;

const COMPLAINT_INTERVAL_MS = 100;
const COMPLAINTS_BURST = 100;

/** Strangers can cause refusals, so those and faults are rationed. With no listener, faults are printed. */
export function createLog(listener: Log | undefined): Log {
  const allowances = {
    refused: new TokenBucket(systemClock.now, COMPLAINT_INTERVAL_MS, COMPLAINTS_BURST),
    fault: new TokenBucket(systemClock.now, COMPLAINT_INTERVAL_MS, COMPLAINTS_BURST),
  };
  return (entry) => {
    if ('message' in entry && !allowances[entry.event].take()) return;
    try {
      if (listener) listener(entry);
      else if (entry.event === 'fault') printWarning(entry.message);
    } catch (error) {
      printWarning(`onLog failed: ${messageOf(error)}`);
    }
  };
}

/** Runs `work`, and logs what it throws. One bad reading must not end everyone's coordinator. */
export function guarded(log: Log, work: () => void): void {
  try {
    work();
  } catch (error) {
    log({ event: 'fault', message: `the coordinator had a fault: ${messageOf(error)}` });
  }
}

/** Real time, with every timer guarded. */
export function guardedClock(log: Log): Clock {
  return {
    ...systemClock,
    after: (delayMs, callback) => systemClock.after(delayMs, () => guarded(log, callback)),
  };
}
