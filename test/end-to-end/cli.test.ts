import { readFileSync } from 'node:fs';
import { Mutex } from 'async-mutex';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { expect, test } from 'vitest';
import { freePort, until } from '../support/processes.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';
import { cli, startCli } from './cli-support.js';

const NAME = '<b>"x"</b>\u001b[2J\u009b\u202e';
const SHOWN = '<b>"x"</b>\\u001b[2J\\u009b\\u202e';

async function scene(url: string, token?: string) {
  const { agent } = startAgent({ coordinator: url, service: 'shop', token });
  await agent.ready;
  const mutex = instrumentAsyncMutex(agent, new Mutex(), { name: 'cart' });
  const take = async () => await mutex.runExclusive(() => 1);
  const deadlock = () => {
    agent.task(NAME, () => mutex.runExclusive(take)).catch(() => {});
    for (let i = 0; i < 3; i++) agent.task('browse', take).catch(() => {});
  };
  return { agent, mutex, deadlock, at: ['--coordinator', url] };
}

test('--version, and help with exit codes for every command', async () => {
  const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
  expect((await cli(['--version'])).stdout).toBe(`${version}\n`);
  for (const name of [
    'serve',
    'run',
    'status',
    'watch',
    'dump',
    'drained',
    'snapshot',
    'record',
    'show',
  ]) {
    expect((await cli([name, '--help'])).stdout).toMatch(/--json.*Exit codes/s);
  }
});

test('status and dump, healthy and then deadlocked', async () => {
  const { coordinator, heard } = await startCoordinator();
  const { deadlock, at } = await scene(coordinator.url);
  const env = { STILLPOINT_COORDINATOR: ` ${coordinator.url.replace('http://', '')}/ ` };
  const healthy = await cli(['status'], { env });
  expect(healthy.code).toBe(0);
  expect(healthy.stdout).toMatch(/mutex "cart" +0 of 1 held.*No incident is open/s);

  deadlock();
  await until(() => heard.deadlock.length);
  const status = await cli(['status', ...at]);
  expect(status.code).toBe(2);
  expect(status.stdout).toContain(SHOWN);
  const json = (await cli(['status', '--json', ...at])).stdout;
  expect(json).not.toMatch(/[\u009b\u202e]/);
  expect(JSON.parse(json).incidents[0].tasks[0].name).toBe(NAME);

  const dump = await cli(['dump', ...at]);
  expect(dump.code).toBe(0);
  expect(dump.stdout).toContain(SHOWN);
  expect(dump.stdout).toMatch(/holds mutex "cart"\n +waits for mutex "cart" +at .*cli.test.ts/);
  expect(dump.stdout).toContain('browse (3 alike');
  expect(JSON.parse((await cli(['dump', '--json', ...at])).stdout)[0].service).toBe('shop');
});

test('watch prints what is open, then its resolution, and says when the coordinator is lost', async () => {
  const { coordinator, heard } = await startCoordinator();
  const { deadlock, mutex, at } = await scene(coordinator.url);
  deadlock();
  await until(() => heard.deadlock.length);
  const watch = startCli(['watch', '--json', ...at]);
  await until(() => watch.stderr.includes('watching'));
  mutex.cancel();
  await until(() => watch.stdout.includes('resolvedAt'));
  await coordinator.close();
  await until(() => watch.stderr.includes('lost'));
  watch.child.kill('SIGINT');
  expect(await watch.exited).toBe(0);
  expect(watch.stdout.trim().split('\n')).toHaveLength(2);
});

test('watch ends quietly when its reader has gone', async () => {
  const { coordinator } = await startCoordinator();
  const { deadlock, at } = await scene(coordinator.url);
  const watch = startCli(['watch', ...at]);
  await until(() => watch.stderr.includes('watching'));
  watch.child.stdout!.destroy();
  deadlock();
  expect(await watch.exited).toBe(0);
  expect(watch.stderr).not.toContain('EPIPE');
});

test('drained times out with the reason, shows progress, and succeeds once work ends', async () => {
  const { coordinator } = await startCoordinator();
  const { agent, at } = await scene(coordinator.url);
  const work = gate();
  agent.task('import', () => work.opened);
  const waiting = startCli(['drained', '--services', 'shop', ...at]);
  const late = await cli(['drained', '--json', '--timeout', '0.3s', ...at]);
  expect(late.code).toBe(2);
  expect(JSON.parse(late.stdout)).toMatchObject({ drained: false, reasons: [expect.any(String)] });
  await until(() => /waiting for the system.*shop/.test(waiting.stderr));
  work.open();
  expect([await waiting.exited, waiting.stdout]).toEqual([0, 'Drained.\n']);
});

test('serve takes a token, and a snapshot pipes into show', async () => {
  const serve = startCli(['serve', '--port', '0', '--json', '--token', 'right']);
  const [url] = await until(() => /http:\S+(?=\n)/.exec(serve.stderr));
  const { agent, at } = await scene(url, 'right');
  agent.variable('balance', 42);
  expect((await cli(['status', ...at])).stderr).toContain('needs a token');
  expect((await cli(['snapshot', '--token', 'wrong', ...at])).stderr).toContain(
    'refused the token',
  );
  const taken = await cli(['snapshot', '--json', ...at], { env: { STILLPOINT_TOKEN: 'right' } });
  expect(taken.code).toBe(0);
  expect((await cli(['show', '-'], { input: taken.stdout })).stdout).toMatch(/balance +42/);
  expect(serve.stdout).toBe('');
});

test.each([
  [['status'], 'cannot reach a coordinator'],
  [['watch'], 'cannot reach a coordinator'],
  [['drained', '--timeout', 'soon'], '--timeout: expected a duration'],
])('%j fails with one line', async (args, cause) => {
  const result = await cli([...args, '--coordinator', `127.0.0.1:${await freePort()}`]);
  expect(result).toEqual({ code: 1, stdout: '', stderr: expect.stringContaining(cause) });
  expect(result.stderr.trim()).not.toContain('\n');
});
