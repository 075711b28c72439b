import type { AdapterKit } from '../../src/index.js';
import { patch } from '../toolkit/around.js';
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
    patch(kit, prototype, method, (move, args, self) => {
      const { own, use } = queues.useFor(self);
      if (!use || may?.(self, args[0]) === false) return move();
      const moving = Promise.resolve(move());
      const settle = resendJob(use, self);
      return moving.then(
        (result) => {
          // An object that was never instrumented may be on another server.
          settle(own && did(self, result));
          return result;
        },
        (error) => {
          settle(undefined);
          throw error;
        },
      );
    });
  }
}
