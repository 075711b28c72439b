import { connect } from 'node:net';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { freePort, messageFrom, startProgram } from '../support/processes.js';

const REQUESTS = Number(process.env.HEAP_REQUESTS ?? 20_000);
const BATCH = 50;
const SOCKETS = 4;
/** Less than one small object for each request of the default run. */
const GROWTH_MAX = 1_500_000;

/** Pipelines requests, each with a path of its own, on one connection. */
async function pipeline(port: number, batches: number) {
  const socket = connect(port, '127.0.0.1').setEncoding('latin1');
  const request = () => `GET /work/${Math.random()} HTTP/1.1\r\nHost: heap\r\n\r\n`;
  const send = () => socket.write(Array.from({ length: BATCH }, request).join(''));
  let text = '';
  let sent = 1;
  send();
  for await (const chunk of socket) {
    text += chunk;
    if (text.split('\r\n\r\n').length <= BATCH) continue;
    expect(text.match(/HTTP\/1.1 200/g)).toHaveLength(BATCH);
    text = '';
    if (sent++ >= batches) return;
    send();
  }
  throw new Error('The service closed the connection');
}

test(
  `${REQUESTS} requests with the coordinator away leave the heap flat`,
  async () => {
    const program = startProgram(
      fileURLToPath(new URL('fixtures/faults/heap.mjs', import.meta.url)),
      {
        args: [`http://127.0.0.1:${await freePort()}`],
        execArgv: ['--expose-gc', '--max-old-space-size=256'],
      },
    );
    const { port } = await messageFrom(program);
    const heapAfter = async (id: number, requests: number) => {
      await Promise.all(
        Array.from({ length: SOCKETS }, () => pipeline(port, requests / SOCKETS / BATCH)),
      );
      program.child.send(id);
      return messageFrom(program, (message) => message.id === id);
    };
    const warm = await heapAfter(1, 10_000);
    const end = await heapAfter(2, REQUESTS);
    console.info(`Heap: ${warm.heapUsed} bytes when warm, then`, end);
    expect(end.served - warm.served).toBeGreaterThanOrEqual(REQUESTS);
    expect(Math.min(end.calls, end.aborts)).toBeGreaterThan(0);
    expect(end.deadlock).toBe(0);
    expect(end.heapUsed - warm.heapUsed).toBeLessThan(GROWTH_MAX);
  },
  60_000 + REQUESTS,
);
