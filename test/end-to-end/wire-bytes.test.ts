import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { messageFrom, type Program, sleep, startProgram } from '../support/processes.js';
import { startCoordinator } from '../support/stillpoint.js';

const SERVICE = join(__dirname, 'fixtures/wire-service.mjs');

/** A TCP relay. Both runs go through the same one, so that even the Host header is the same. */
async function startTap() {
  const tap = { url: '', port: 0, requests: '', responses: '' };
  const server = createServer((caller) => {
    const callee = connect(tap.port, '127.0.0.1');
    caller.on('data', (chunk) => (tap.requests += chunk.toString('latin1')));
    callee.on('data', (chunk) => (tap.responses += chunk.toString('latin1')));
    caller.on('error', () => callee.destroy()).pipe(callee);
    callee.on('error', () => caller.destroy()).pipe(caller);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  tap.url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return tap;
}

/** Takes overlapping snapshots, so that the agents are recording all the time. */
function keepRecording(coordinator: any) {
  let running = true;
  const loops = Array.from({ length: 8 }, async (_, index) => {
    await sleep(index);
    while (running) await coordinator.snapshot();
  });
  const stop = () => {
    running = false;
    return Promise.all(loops);
  };
  return { begun: coordinator.snapshot(), stop };
}

function inspect(program: Program) {
  program.child.send('inspect');
  return messageFrom(program, (message) => message.channels);
}

async function total(program: Program, count: 'sent' | 'received') {
  const { channels } = await inspect(program);
  return channels.reduce((sum: number, channel: any) => sum + channel[count], 0);
}

test.each([
  ['axios', 200],
  ['axios-fetch', 200],
  ['fetch', 200],
  ['http', 302],
])('Stillpoint changes no byte that %s sends or receives', async (client, afterRedirect) => {
  const { coordinator } = await startCoordinator();
  const tap = await startTap();

  async function record(recording: boolean, ...coordinatorUrl: string[]) {
    const [caller, callee] = ['caller', 'callee'].map((name) =>
      startProgram(SERVICE, { args: [name, client, ...coordinatorUrl] }),
    );
    const { port } = await messageFrom(caller);
    Object.assign(tap, { port: (await messageFrom(callee)).port, requests: '', responses: '' });
    const snapshots = recording ? keepRecording(coordinator) : undefined;
    await snapshots?.begun;
    const response = await fetch(`http://127.0.0.1:${port}/run?peer=${tap.url}`);
    expect(await response.json()).toEqual([200, afterRedirect, 404]);
    await snapshots?.stop();
    return {
      bytes: { requests: tap.requests, responses: tap.responses },
      captured: (await inspect(caller)).captured + (await inspect(callee)).captured,
      recorded: [await total(caller, 'sent'), await total(callee, 'received')],
    };
  }

  const plain = await record(false);
  const instrumented = await record(false, coordinator.url);
  const recorded = await record(true, coordinator.url);

  expect(plain.bytes.requests).toContain('POST /echo?a=1 HTTP/1.1\r\n');
  expect(plain.bytes.responses).toContain('HTTP/1.1 404 Not Found\r\n');
  expect(instrumented.bytes).toEqual(plain.bytes);
  expect(recorded.bytes).toEqual(plain.bytes);
  expect(recorded.captured).toBeGreaterThan(0);
  // The adapters were at work at both ends.
  expect(instrumented.recorded).toEqual([3, afterRedirect === 200 ? 4 : 3]);
});
