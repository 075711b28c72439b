// Ordinary programs must do the same with the hook as without it.
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Redis } from 'ioredis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { NODES } from '../support/nodes.js';
import { startProgram } from '../support/processes.js';
import { needs, SERVERS, uniqueName } from '../support/servers.js';
import { HOOK } from './register-programs.js';

const fixture = (name: string) => join(__dirname, 'fixtures/differential', name);

interface Case {
  file: string;
  /** What the hook must have applied, so that a hook that does nothing cannot pass. */
  adapters: string[];
  server?: keyof typeof SERVERS;
  code?: number;
  stderr?: RegExp;
  flags?: string[];
}

const CASES: Case[] = [
  { file: 'express.mjs', adapters: ['express'] },
  { file: 'responses.cjs', adapters: ['express'] },
  { file: 'http.cjs', adapters: ['http'] },
  { file: 'clients.mjs', adapters: ['axios', 'fetch'] },
  { file: 'limits.mjs', adapters: ['p-limit', 'p-queue'] },
  { file: 'chain.mjs', adapters: ['p-queue'] },
  { file: 'mutex.cjs', adapters: ['async-mutex'], code: 3 },
  { file: 'pool.cjs', adapters: ['generic-pool'] },
  { file: 'subclasses.mjs', adapters: ['async-mutex', 'p-queue'] },
  { file: 'race.mjs', adapters: ['async-mutex'] },
  { file: 'rejection.mjs', adapters: ['p-limit'], code: 1, stderr: /^Error: fatal$/m },
  { file: 'fake-timers.cjs', adapters: ['async-mutex'] },
  {
    file: 'mocks.mjs',
    adapters: ['async-mutex', 'p-queue'],
    flags: [`--test-reporter=${pathToFileURL(fixture('quiet-reporter.mjs'))}`],
  },
  { file: 'offspring.mjs', adapters: ['p-limit'], stderr: /^from the child\n$/ },
  { file: 'pg.cjs', adapters: ['pg'], server: 'postgres' },
  { file: 'knex.mjs', adapters: ['knex'], server: 'postgres' },
  { file: 'bullmq.mjs', adapters: ['bullmq'], server: 'redis' },
  { file: 'amqplib.cjs', adapters: ['amqplib'], server: 'rabbitmq' },
];

/**
 * Compiled code and bounded buffers take up to a megabyte. A program that grows by itself, as one that
 * races a long-lived promise does, may grow by half as much again.
 */
const allowedGrowth = (bare: number) => 1_000_000 + 1.5 * Math.max(bare, 0);

/** An adapter adds its frames to a stack, so only the frame that threw is compared. */
const withTopFrames = (text: string) => text.replace(/^( +at .*\n)(?: +at .*\n)+/gm, '$1');

async function run({ file, server, flags = [] }: Case, execPath: string, preload: string[]) {
  const NAME = uniqueName('differential');
  if (server === 'redis') {
    // These run in reverse, so the program has gone by then.
    onTestFinished(async () => {
      const redis = new Redis(SERVERS.redis);
      await redis.del(NAME, ...(await redis.keys(`bull:${NAME}:*`)));
      redis.disconnect();
    });
  }
  const program = startProgram(fixture(file), {
    execPath,
    execArgv: ['--expose-gc', ...flags, ...preload],
    env: { NAME, POSTGRES: SERVERS.postgres, REDIS: SERVERS.redis, RABBITMQ: SERVERS.rabbitmq },
  });
  const code = await program.exited;
  const seen = { code, stdout: program.stdout, stderr: withTopFrames(program.stderr) };
  return { seen, ...(program.messages[0] as { growth: number; adapters: string[] }) };
}

const suites = await Promise.all(CASES.map(({ server }) => (server ? needs(server) : describe)));

describe.each(NODES)('on Node $major', { timeout: 60_000 }, ({ path }) => {
  for (const [index, each] of CASES.entries()) {
    suites[index]!(each.file, () => {
      test('has the same output, exit code and heap', async () => {
        const [bare, hooked] = await Promise.all([run(each, path, []), run(each, path, HOOK)]);
        expect(bare.seen).toEqual({
          code: each.code ?? 0,
          stdout: expect.stringMatching(/^(sum|pages) \d+$/m),
          stderr: expect.stringMatching(each.stderr ?? /^$/),
        });
        expect(hooked.seen).toEqual(bare.seen);
        expect(hooked.adapters).toEqual(expect.arrayContaining(each.adapters));
        expect(hooked.growth).toBeLessThan(allowedGrowth(bare.growth));
      });
    });
  }

  test('a leak of 200 bytes an operation is beyond the tolerance', async () => {
    const mutex = { file: 'mutex.cjs', adapters: [] };
    const leak = ['--require', fixture('leak.cjs')];
    const [bare, leaky] = await Promise.all([run(mutex, path, []), run(mutex, path, leak)]);
    expect(leaky.growth).toBeGreaterThan(allowedGrowth(bare.growth));
  });
});
