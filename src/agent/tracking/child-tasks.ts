import type { Ledger } from '../ledger/ledger.js';
import { TrackedTask } from './task.js';
import { contextIn, TrackedWait } from './wait.js';

type Body<T> = () => T | PromiseLike<T>;

function runChild<T>(child: TrackedTask, fn: Body<T>, bodyEnded?: () => void): Promise<T> {
  try {
    return Promise.resolve(child.runToEnd(fn, bodyEnded && { bodyEnded }));
  } catch (error) {
    return Promise.reject(error);
  }
}

export function runTask<T>(ledger: Ledger, name: string, fn: Body<T>): Promise<T> {
  const parent = contextIn(ledger)?.task;
  const child = new TrackedTask(ledger, 'task', name, parent);
  if (!parent) return runChild(child, fn);
  const wait = new TrackedWait(ledger, `task "${name}"`);
  wait.forTasks([child], 1);
  return wait.track(runChild(child, fn, () => wait.link(undefined)));
}

export function runQuorum<T>(ledger: Ledger, k: number, fns: readonly Body<T>[]): Promise<T[]> {
  const wait = new TrackedWait(ledger, `${k} of ${fns.length} tasks`);
  const parent = wait.task;
  const children = fns.map(
    () => new TrackedTask(ledger, 'task', parent?.namedAfter ?? 'quorum', parent),
  );
  const running = new Set(children);
  const results: T[] = [];
  const errors: unknown[] = [];
  /** Children that have ended with an outcome we have yet to hear. Each may turn out a result. */
  let unheard = 0;
  const update = (): void => wait.forTasks([...running], Math.max(0, k - results.length - unheard));
  update();

  return wait.track(
    new Promise<T[]>((resolve, reject) => {
      children.forEach((child, index) => {
        const ending = (): void => {
          running.delete(child);
          unheard += 1;
          update();
        };
        const heard = <V>(list: V[], outcome: V): void => {
          list.push(outcome);
          unheard -= 1;
          if (results.length >= k) resolve(results.slice(0, k));
          else if (errors.length > fns.length - k) {
            const message = `agent.quorum: ${errors.length} of ${fns.length} failed, so ${k} cannot succeed`;
            reject(new AggregateError([...errors], message));
          }
          update();
        };
        runChild(child, fns[index] as Body<T>, ending).then(
          (result) => heard(results, result),
          (error) => heard(errors, error),
        );
      });
    }),
  );
}
