import { Mutex } from 'async-mutex';
import { createAgent } from 'stillpoint';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { createCoordinator } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';

const BYSTANDERS = 1000;

/** A lock's holder calls the youngest of many handlers, whose keys take several turns to work out. */
async function incidentsWhen(calleeLocks: boolean) {
  const coordinator = await createCoordinator({ port: 0 });
  const agent = createAgent({ service: 'long-line', coordinator: coordinator.url });
  onTestFinished(async () => {
    await agent.close();
    await coordinator.close();
  });
  await agent.on('deadlock', () => {}).ready;
  const mutex = instrumentAsyncMutex(agent, new Mutex());
  const channel = agent.channel({ name: 'rpc' });
  const never = () => new Promise(() => {});
  const handle = (name: string, body: () => Promise<unknown>) => {
    const key = () => {
      for (const end = performance.now() + 0.02; performance.now() < end; );
      return name;
    };
    void channel.receive({ name, key }).run(async () => await body());
  };
  await new Promise<void>((holding) =>
    handle('caller', () =>
      mutex.runExclusive(async () => {
        const call = channel.call({ label: 'lookup' });
        call.link({ key: () => 'callee' });
        holding();
        await call.track(never());
      }),
    ),
  );
  for (let n = 0; n < BYSTANDERS; n++) handle(`bystander ${n}`, () => mutex.runExclusive(never));
  handle('callee', calleeLocks ? () => mutex.runExclusive(never) : never);
  return () => coordinator.check();
}

test('a deadlock is found through a handler at the end of a long line', async () => {
  await expect
    .poll(await incidentsWhen(true), { timeout: 10_000 })
    .toMatchObject([{ kind: 'deadlock', verdict: 'confirmed' }]);
});

test('the same line is no deadlock while that handler can move', async () => {
  const check = await incidentsWhen(false);
  expect(await check()).toEqual([]);
});
