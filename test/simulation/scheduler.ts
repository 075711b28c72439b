import type { Clock } from '../../src/util/clock.js';

interface Timer {
  at: number;
  order: number;
  callback: (() => void) | undefined;
}

const earlier = (a: Timer, b: Timer) => (a.at === b.at ? a.order < b.order : a.at < b.at);

/** Simulated time: a heap of timers, run one at a time. */
export class Scheduler implements Clock {
  /** Each timer is a turn of the event loop. */
  turn = 0;
  #now = 0;
  #order = 0;
  readonly #heap: Timer[] = [];

  now() {
    return this.#now;
  }

  wall() {
    return this.#now;
  }

  after(delayMs: number, callback: () => void) {
    // Like real timers, a positive delay always moves the clock.
    const at = this.#now + (delayMs > 0 ? Math.max(delayMs, 1e-6) : 0);
    const timer: Timer = { at, order: this.#order++, callback };
    const heap = this.#heap;
    let index = heap.length;
    for (; index > 0 && earlier(timer, heap[(index - 1) >> 1]!); index = (index - 1) >> 1) {
      heap[index] = heap[(index - 1) >> 1]!;
    }
    heap[index] = timer;
    return () => {
      timer.callback = undefined;
    };
  }

  /** Runs until `done` holds or `limitMs` has passed, and says whether it held. */
  run(limitMs: number, done: () => boolean = () => false) {
    const end = this.#now + limitMs;
    while (!done()) {
      if (this.#heap.length === 0 || this.#heap[0]!.at > end) {
        if (end < Infinity) this.#now = end;
        return false;
      }
      const timer = this.#pop();
      if (!timer.callback) continue;
      this.#now = timer.at;
      this.turn++;
      timer.callback();
    }
    return true;
  }

  #pop() {
    const heap = this.#heap;
    const top = heap[0]!;
    const last = heap.pop()!;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && earlier(heap[child + 1]!, heap[child]!)) child++;
      if (!earlier(heap[child]!, last)) break;
      heap[index] = heap[child]!;
      index = child;
    }
    if (heap.length > 0) heap[index] = last;
    return top;
  }
}
