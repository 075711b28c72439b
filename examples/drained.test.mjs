// An integration test that awaits drained() where it would have slept.
// Run it with: node --test examples/drained.test.mjs
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import { createAgent } from 'stillpoint';
import { createCoordinator } from 'stillpoint/coordinator';
import { instrumentExpress } from 'stillpoint/express';

/** The service under test. It accepts an order at once, and sends the receipt later. */
function createShop(agent, receipts) {
  const app = instrumentExpress(agent, express());
  app.post('/orders/:id', (request, response) => {
    response.sendStatus(202);
    // Work that outlives its handler is seen because it runs in a task.
    agent.task('send receipt', async () => {
      await sleep(100 + Math.random() * 200);
      receipts.push(request.params.id);
    });
  });
  return app;
}

test('every accepted order gets a receipt', async (t) => {
  const coordinator = await createCoordinator({ port: 0 });
  const agent = createAgent({ service: 'shop', coordinator: coordinator.url });
  const receipts = [];
  const server = createShop(agent, receipts).listen(0, '127.0.0.1');
  t.after(() => Promise.all([server.close(), agent.close(), coordinator.close()]));
  await once(server, 'listening');

  for (const id of ['1', '2', '3']) {
    const url = `http://127.0.0.1:${server.address().port}/orders/${id}`;
    assert.equal((await fetch(url, { method: 'POST' })).status, 202);
  }

  // In place of `await sleep(1000)`. If it times out, the error says what is still busy.
  await coordinator.drained({ services: ['shop'], signal: AbortSignal.timeout(10_000) });

  assert.deepEqual(receipts.sort(), ['1', '2', '3']);
});
