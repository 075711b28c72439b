import type { AdapterKit } from '../../src/index.js';
import type { Job } from './library.js';
import { resendJob } from './messages.js';
import type { Queues } from './queues.js';

interface Move {
  /** Whether the call may put the job back in its queue. */
  may?(job: Job, first: unknown): boolean;
  /** Whether it did. Undefined where the number of the next run cannot be known. */
  did(job: Job, result: unknown): boolean | undefined;
}

const MOVES = {
  moveToFailed: {
    may: (job, error) =>
      job.attemptsMade + 1 < (job.opts.attempts ?? 0) &&
      !job.discarded &&
      (error as Error | undefined)?.name !== 'UnrecoverableError',
    // A backoff strategy can still refuse.
    did: (job) => !job.finishedOn,
  },
  moveToDelayed: { did: () => true },
  moveToWait: { did: () => true },
  moveToWaitingChildren: { did: (_job, moved) => moved === true },
  retry: { did: () => undefined },
} satisfies Record<string, Move>;

/** Records each return of a job to its queue as a send, before any worker can receive the job. */
export function trackMoves(kit: AdapterKit, queues: Queues, prototype: Job): void {
  for (const method of Object.keys(MOVES) as (keyof typeof MOVES)[]) {
    if (typeof prototype[method] !== 'function') continue;
    const { may, did }: Move = MOVES[method];
    kit.patch(
      prototype,
      method,
      (move) =>
        function (this: Job, ...args: unknown[]): unknown {
          const uses = [...(queues.byName.get(this?.queue?.qualifiedName) ?? [])];
          const own = uses.find(({ owner }) => owner === this.queue);
          const use = own ?? uses[0];
          if (!use || may?.(this, args[0]) === false) return move.apply(this, args);
          const moving = Promise.resolve(move.apply(this, args));
          const settle = resendJob(use, this);
          return moving.then(
            (result) => {
              // An object that was never instrumented may be on another server.
              settle(own && did(this, result));
              return result;
            },
            (error) => {
              settle(undefined);
              throw error;
            },
          );
        },
    );
  }
}
