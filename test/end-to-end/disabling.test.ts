// Faults are planted in the agent's own ledger, where no argument check can catch them.

import { Mutex } from 'async-mutex';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { expect, onTestFinished, test, vi } from 'vitest';
import { recordOf } from '../../dist/src/agent/api/handle.js';
import { startWatchedAgent } from '../adapters/resource-support.js';
import { sleep, until } from '../support/processes.js';

async function setUp() {
  const watched = await startWatchedAgent();
  const printed = vi.spyOn(console, 'error').mockImplementation(() => {});
  onTestFinished(() => printed.mockRestore());
  const mutex = instrumentAsyncMutex(watched.agent, new Mutex());
  const { ledger } = recordOf(watched.agent.resource({ name: 'way in', capacity: 1 })) as any;
  const warnings = () => printed.mock.calls.map((call) => call[1]);
  return { ...watched, mutex, ledger, warnings };
}

const disabledIn = (where: string) => [
  expect.stringContaining(`disabled after a fault in ${where}`),
];

test('a fault in a wrapper disables the agent, says so once, and the call still runs once', async () => {
  const { coordinator, mutex, ledger, warnings } = await setUp();
  ledger.looseWaits = undefined;
  let runs = 0;
  expect(await Promise.all([1, 2].map(() => mutex.runExclusive(() => ++runs)))).toEqual([1, 2]);
  expect(warnings()).toEqual(disabledIn('the async-mutex adapter'));
  expect(Object.hasOwn(mutex, 'runExclusive')).toBe(false);
  await sleep(20);
  await expect(coordinator.drained({ signal: AbortSignal.timeout(300) })).rejects.toThrow(
    'has not answered',
  );
});

test('so does a fault in a wave', async () => {
  const { coordinator, mutex, ledger, warnings } = await setUp();
  ledger.servers = undefined;
  await coordinator.check();
  await until(() => warnings().length);
  expect(await mutex.runExclusive(() => 'runs')).toBe('runs');
  expect(warnings()).toEqual(disabledIn('a wave'));
});

test('and one in a timer', async () => {
  const { ledger, warnings } = await setUp();
  ledger.clock.after(0, () => ledger.missing());
  await until(() => warnings().length);
  expect(warnings()).toEqual(disabledIn('a timer'));
});

test("the application's own errors disable nothing", async () => {
  const { mutex, warnings } = await setUp();
  await expect(mutex.runExclusive(() => JSON.parse('{'))).rejects.toThrow(SyntaxError);
  await expect(mutex.runExclusive(undefined as any)).rejects.toThrow(TypeError);
  expect(warnings()).toEqual([]);
});
