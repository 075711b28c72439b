import { inspect, types } from 'node:util';
import { realClock, type Task } from '../../src/index.js';
import { runHandler } from '../toolkit/handlers.js';

const LOOK_EVERY_MS = 20;
const outcomes = new WeakMap<object, Promise<void>>();

/** Polls the state of the promise, because calling `then` would mark a rejection as handled. */
async function settling(promise: object): Promise<void> {
  while (/^[^{]*\{\s*<pending>/.test(inspect(promise, { depth: 0, customInspect: false })))
    await realClock.sleep(LOOK_EVERY_MS);
}

/** Calls `consumer` through `dispatch`. The task lasts as long as its promise, which the library drops. */
export function runConsumer(task: Task, consumer: unknown, dispatch: () => unknown): unknown {
  if (types.isAsyncFunction(consumer)) return task.run(dispatch);
  let own: unknown;
  const call = (): unknown => {
    own = dispatch();
    return own;
  };
  const result = runHandler(task, call, undefined, []);
  if (result === own && types.isPromise(result)) {
    // The promise was made before this delivery, so `runHandler` has not tracked it.
    const outcome = outcomes.get(result) ?? settling(result);
    outcomes.set(result, outcome);
    void task.run(() => outcome);
  }
  return result;
}
