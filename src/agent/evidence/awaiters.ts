import { ignore } from '../../util/errors.js';
import { NativePromise } from './native-promise.js';
import { captureStack, framesOf } from './sites.js';

const CHAIN_DEPTH = 128;

let target: Promise<unknown> | undefined;

/** Stands in for a promise's constructor, and gives `target` instead of a new one. */
function Forward(executor: (resolve: () => void, reject: () => void) => void): unknown {
  executor(ignore, ignore);
  return target;
}

/** Its `then` returns `target`, which V8 from then on takes to depend on it. */
class Relay extends NativePromise<never> {
  static override get [Symbol.species](): PromiseConstructor {
    return Forward as unknown as PromiseConstructor;
  }
}

/** Makes V8 take `dependant` to depend on `promise`, which must be ours alone. Nothing is passed on. */
export function leadTo(promise: Promise<unknown>, dependant: Promise<unknown>): void {
  target = dependant;
  Object.setPrototypeOf(promise, Relay.prototype).then();
  target = undefined;
}

/**
 * Asks V8 who is awaiting a promise now. A stack taken in a promise job goes on through whatever
 * depends on that job's result, and V8 counts a `resolve` function passed to `then` as such. So a job
 * leads to a relay, and the relay to the promise. The job throws, and the promise is never touched.
 */
export function framesAwaiting(promise: Promise<unknown>): Promise<NodeJS.CallSite[]> {
  let resolveRelay: (value: never) => void = ignore;
  const relay = new NativePromise<never>((resolve) => {
    resolveRelay = resolve;
  });
  leadTo(relay, promise);
  return new Promise((done) => {
    NativePromise.resolve()
      .then(() => {
        throw framesOf(captureStack(CHAIN_DEPTH));
      })
      .then(resolveRelay, (frames) => done(Array.isArray(frames) ? frames : []));
  });
}
