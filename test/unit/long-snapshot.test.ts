// A snapshot of a service that has thousands of requests in progress, and goes on serving them.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startAgent, startCoordinator } from '../support/stillpoint.js';

const PENDING = 3000;

test('a long line is noted over many turns, sent in pages, and adds up', async () => {
  const { coordinator } = await startCoordinator();
  const { agent } = startAgent({ coordinator: coordinator.url, capture: ({ body }) => body });
  await agent.ready;
  const channel = agent.channel({ name: 'rpc' });
  channel.listen('here');
  const balance = agent.variable('balance', PENDING);
  const turnsAsked = new Set<number>();
  let [turn, ids] = [0, 0];

  /** One unit leaves with the request, and comes back with the response. */
  function begin() {
    const id = `rpc:${ids++}`;
    let answered = false;
    balance.update((value) => value - 1);
    const call = channel.call({ label: 'lend', body: () => 1, reply: () => 1 });
    call.link({ key: () => id, address: () => 'here', answered: () => answered });
    const begunIn = turn;
    const key = () => {
      if (begunIn === 0) turnsAsked.add(turn);
      return id;
    };
    const task = channel.receive({ name: 'lend', key, body: () => 1 });
    balance.update((value) => value + 1);
    return async () => {
      balance.update((value) => value - 1);
      task.respond(() => 1);
      task.end();
      await nextTurn();
      answered = true;
      call.end();
      balance.update((value) => value + 1);
    };
  }
  const line = Array.from({ length: PENDING }, begin);
  let serving = true;
  const asked = coordinator.snapshot();
  const served = (async () => {
    for (; serving; turn++) {
      // The newest ends too, so that requests end both behind the survey and ahead of it.
      await (turn % 2 ? line.shift() : line.pop())!();
      line.push(begin());
    }
  })();

  for (let round = 0; round < 3; round++) {
    const { instances, inTransit, missing } = await (round ? coordinator.snapshot() : asked);
    expect(missing).toEqual([]);
    expect(instances[0]!.variables.balance).toBe(PENDING - inTransit.length);
    if (round === 0) expect(turnsAsked.size).toBeGreaterThan(3);
  }
  serving = false;
  await served;
});
