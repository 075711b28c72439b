import { once } from 'node:events';
import { type AddressInfo, connect, createServer } from 'node:net';
import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { messageFrom, startProgram, until } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { startCoordinator } from '../support/stillpoint.js';

/** The upgrade request, then the payload of each whole WebSocket frame, unmasked. */
function unmask(bytes: Buffer) {
  let at = bytes.indexOf('\r\n\r\n') + 4;
  const parts = [bytes.subarray(0, at)];
  while (at + 14 <= bytes.length) {
    const short = bytes[at + 1]! & 127;
    const mask = at + (short === 127 ? 10 : short === 126 ? 4 : 2);
    const length =
      short < 126 ? short : short === 126 ? bytes.readUInt16BE(at + 2) : bytes.readUInt32BE(at + 6);
    at = mask + 4 + length;
    parts.push(
      Buffer.from(bytes.subarray(mask + 4, at).map((byte, i) => byte ^ bytes[mask + (i % 4)]!)),
    );
  }
  return Buffer.concat(parts).toString();
}

async function startRelay(target: string) {
  const streams: Buffer[][] = [];
  const server = createServer((near) => {
    const far = connect(Number(new URL(target).port), '127.0.0.1');
    const chunks: Buffer[] = [];
    streams.push(chunks);
    near.on('data', (chunk: Buffer) => chunks.push(chunk));
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      from
        .setNoDelay()
        .on('error', () => to.destroy())
        .pipe(to);
    }
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => void server.close());
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    text: () => streams.map((chunks) => unmask(Buffer.concat(chunks))).join('\n'),
  };
}

async function cleanUp(name: string) {
  const redis = new Redis(SERVERS.redis);
  await redis.del(name, ...(await redis.keys(`bull:${name}:*`)));
  redis.disconnect();
  const pool = new pg.Pool({ connectionString: SERVERS.postgres });
  await pool.query(`DROP TABLE IF EXISTS ${name}`);
  await pool.end();
}

/** All that an agent sends while it is deadlocked over every library and asked every question. */
async function overhear(capture: boolean) {
  const name = uniqueName('privacy');
  onTestFinished(() => cleanUp(name));
  const { coordinator, heard } = await startCoordinator({ waveTimeoutMs: 10_000 });
  const relay = await startRelay(coordinator.url);
  const program = startProgram(
    fileURLToPath(new URL('fixtures/faults/secrets.mjs', import.meta.url)),
    {
      args: [JSON.stringify({ coordinator: relay.url, servers: SERVERS, name, capture })],
    },
  );
  const { lockValue } = await messageFrom(program);
  await until(
    () => new Set(heard.deadlock.map(({ id }) => id)).size === 5,
    'a deadlock over each library',
  );
  await until(() => heard.stall[0]);
  expect(await (await fetch(`${coordinator.url}/v1/dump`)).text()).toContain('http lock');
  const controller = new AbortController();
  await expect(
    coordinator.drained({ signal: controller.signal, onProgress: () => controller.abort() }),
  ).rejects.toThrow();
  await until(async () => {
    const { inTransit } = await coordinator.snapshot({ timeoutMs: 1000 });
    return inTransit.some(({ payload }) => !capture || payload);
  }, 'a message in transit');
  return { text: relay.text(), lockValue };
}

const describeWith = await needs('postgres', 'redis', 'rabbitmq');
describeWith('what reaches the coordinator', () => {
  test('holds no body, query string, header, SQL, job data, lock value or credential', async () => {
    const { text, lockValue } = await overhear(false);
    expect(text).toContain('stalled lock');
    expect([...new Set(text.match(/.{0,60}SENTINEL\w*/gi))]).toEqual([]);
    expect(text).not.toContain(lockValue);
    expect(text).not.toContain(btoa('SENTINEL_user:SENTINEL_password'));
  });

  test('holds bodies, and only bodies, once `capture` hands them over', async () => {
    const found = new Set((await overhear(true)).text.match(/SENTINEL\w*/gi));
    expect(found.size).toBeGreaterThan(0);
    for (const word of found) expect(word).toMatch(/_(body|response|job|message)$/);
  });
});
