import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { LockPoller, type LockSource } from '../../adapters/toolkit/lock-poller.js';
import { type AdapterKit, realClock } from '../../src/index.js';

beforeEach(() => {
  vi.useFakeTimers({ now: 0 });
  vi.spyOn(realClock, 'now').mockImplementation(() => Date.now());
  vi.spyOn(realClock, 'after').mockImplementation((delayMs, callback) => {
    const timer = setTimeout(callback, delayMs);
    return () => clearTimeout(timer);
  });
});

afterEach(() => {
  vi.restoreAllMocks();
  vi.useRealTimers();
});

/** A poller whose server answers each reading when `answer` does. */
function scene(settings: Partial<LockSource<string>> = {}) {
  const kit = { closed: false, warn: vi.fn(), control: (fn: () => unknown) => fn() };
  const answer = vi.fn(async (): Promise<void> => undefined);
  const readAt: number[] = [];
  const log: string[] = [];
  const poller = new LockPoller<string>(kit as unknown as AdapterKit, {
    firstLookMs: 50,
    pauseMs: [100, 400],
    async read() {
      const reading = readAt.push(Date.now());
      await answer();
      return (waiter) => log.push(`${waiter} gets reading ${reading}`);
    },
    unblock: (waiter) => log.push(`${waiter} is unblocked`),
    ...settings,
  });
  return { kit, poller, answer, readAt, log };
}

const slowly = (): Promise<void> => new Promise((resolve) => setTimeout(resolve, 10));

test('a waiter that leaves before the first look causes no reading', async () => {
  const onIdle = vi.fn();
  const { poller, readAt, log } = scene({ onIdle });
  poller.add('a');
  poller.delete('a');
  await vi.advanceTimersByTimeAsync(1000);
  expect([readAt, log]).toEqual([[], []]);
  expect(onIdle).toHaveBeenCalledOnce();
});

test('the pause doubles up to the longest, and polling stops when the kit closes', async () => {
  const { kit, poller, readAt } = scene();
  poller.add('a');
  await vi.advanceTimersByTimeAsync(1100);
  kit.closed = true;
  await vi.advanceTimersByTimeAsync(1000);
  expect(readAt).toEqual([50, 250, 650, 1050]);
});

test('a failed poll warns, and unblocks the waiters', async () => {
  const { kit, poller, answer, log } = scene({ warning: 'no answer' });
  poller.add('a');
  await vi.advanceTimersByTimeAsync(50);
  answer.mockRejectedValueOnce(new Error('down'));
  await vi.advanceTimersByTimeAsync(200);
  expect(log).toEqual(['a gets reading 1', 'a is unblocked']);
  expect(kit.warn).toHaveBeenCalledWith('no answer');
});

test('a reading that a later one has overtaken is dropped', async () => {
  const { poller, answer, log } = scene();
  poller.add('a');
  answer.mockImplementationOnce(slowly);
  await Promise.all([poller.verify(), poller.verify(), vi.advanceTimersByTimeAsync(10)]);
  expect(log).toEqual(['a gets reading 2']);
});

test('with serial, all who ask during one reading share the next', async () => {
  const { poller, answer, readAt } = scene({ serial: true });
  answer.mockImplementation(slowly);
  void poller.verify();
  await vi.advanceTimersByTimeAsync(5);
  await Promise.all([poller.verify(), poller.verify(), vi.advanceTimersByTimeAsync(20)]);
  expect(readAt).toEqual([0, 10]);
});
