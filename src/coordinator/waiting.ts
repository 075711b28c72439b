import { Arguments } from '../util/arguments.js';
import type { Cancel } from '../util/clock.js';
import type { WaitingOptions } from './coordinator-api.js';

export interface Waiter<T> {
  resolve(value: T): void;
  reject(error: Error): void;
  progress(reasons: string[]): void;
}

export const VIRTUAL_TIME_OPTIONS = ['clock', 'timeoutMs', 'outside'];
const REASONS_SHOWN = 20;

/** Checks the options that all queries share. The result can check the `others`. */
export function checkWaiting(method: string, options: WaitingOptions, others: string[]): Arguments {
  const check = new Arguments(`coordinator.${method}`);
  check.options(options, [...others, 'signal', 'onProgress']);
  check.signal(options.signal);
  check.optional('callback', options, 'onProgress');
  return check;
}

/** Runs a query that may take any time. If the signal fires first, the error says what stood in the way. */
export function waitFor<T>(
  caller: string,
  { signal, onProgress }: WaitingOptions,
  start: (waiter: Waiter<T>) => Cancel,
): Promise<T> {
  return new Promise((resolve, reject) => {
    let reasons = ['no wave has come back yet'];
    let cancel: Cancel | undefined;
    const settle = (outcome: () => void): void => {
      signal?.removeEventListener('abort', abort);
      cancel?.();
      outcome();
    };
    const fail = (error: Error): void => {
      const Kind = error instanceof TypeError ? TypeError : Error;
      settle(() => reject(new Kind(`${caller}: ${error.message}`, { cause: error.cause })));
    };
    function abort(): void {
      const more =
        reasons.length > REASONS_SHOWN ? `; and ${reasons.length - REASONS_SHOWN} more` : '';
      const message = `${caller}: gave up while ${reasons.slice(0, REASONS_SHOWN).join('; ')}${more}`;
      const error = new Error(message, { cause: signal?.reason });
      settle(() =>
        reject(Object.assign(error, { name: 'AbortError', code: 'ABORT_ERR', reasons })),
      );
    }
    if (signal?.aborted) return abort();
    signal?.addEventListener('abort', abort);
    cancel = start({
      resolve: (value) => settle(() => resolve(value)),
      reject: fail,
      progress: (latest) => {
        reasons = latest;
        try {
          onProgress?.(latest);
        } catch (cause) {
          fail(new Error('onProgress threw', { cause }));
        }
      },
    });
  });
}
