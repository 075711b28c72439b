import { describe, expect, test } from 'vitest';
import { NODES } from '../support/nodes.js';
import { messageFrom, until } from '../support/processes.js';
import { needs, SERVERS } from '../support/servers.js';
import { startCoordinator } from '../support/stillpoint.js';
import { fixture, HOOK, place, reports, run, start } from './register-programs.js';

const describeWithPostgres = await needs('postgres');
const CONFIRMED = 'Deadlock (confirmed)';
// The fixture registers OpenTelemetry's loader in the way that Node 26 deprecates.
const OTEL = ['--disable-warning=DEP0205', '--import', fixture('otel.mjs')];
const TSX = ['--import', 'tsx'];
const REQUIRED = ['--require', 'stillpoint/register'];

describe.each(NODES)('on Node $major', ({ major, path: execPath }) => {
  test.each([
    ['walk.mjs', '--import'],
    ['walk.mjs', '--require'],
    ['mutex.cjs', '--import'],
    ['mutex.cjs', '--require'],
  ])('%s reports its own lines under %s', async (file, flag) => {
    const { code, stderr } = await run(file, { execPath, execArgv: [flag, 'stillpoint/register'] });
    expect(reports(stderr), stderr).toEqual([CONFIRMED]);
    expect(stderr).toContain(`${place(file, 'created')}"`);
    expect(stderr).toContain(place(file, 'waits'));
    expect(code).toBe(0);
  });

  test('a healthy program keeps its output, exit code and classes', async () => {
    const bare = await run('healthy.mjs', { execPath, execArgv: [] });
    expect(bare).toMatchObject({ code: 3, stdout: expect.stringContaining('[ 2, 4, 6, 8, 10 ]') });
    expect(bare.stderr).toBe('');
    for (const hook of [HOOK, REQUIRED]) {
      const execArgv = ['--throw-deprecation', ...hook];
      expect(await run('healthy.mjs', { execPath, execArgv })).toEqual(bare);
    }
  });

  test('an imported CommonJS file keeps the whole of `require`', async () => {
    const bare = await run('loading.mjs', { execPath, execArgv: [] });
    expect(bare).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/^object object function/),
    });
    expect(await run('loading.mjs', { execPath })).toEqual(bare);
  });

  // Node 20 runs no hooks for what a required ES module imports.
  test.skipIf(major < 22)('what a required ES module imports is watched', async () => {
    const { stderr } = await run('requires-esm.cjs', { execPath });
    expect(reports(stderr), stderr).toEqual([CONFIRMED]);
    expect(stderr).toContain(place('walk.mjs', 'waits'));
  });

  test.each([
    ['before', [...HOOK, ...TSX]],
    ['after', [...TSX, ...HOOK]],
    ['by --require beside', [...REQUIRED, ...TSX]],
  ])('it works %s tsx', async (_, execArgv) => {
    const { code, stderr } = await run('typed.mts', { execPath, execArgv });
    expect(stderr).toMatch(/^Deadlock \(confirmed\)/);
    expect(stderr).toContain(place('typed.mts', 'waits'));
    expect(code).toBe(0);
  });

  test.each([
    ['before', [...HOOK, ...OTEL]],
    ['after', [...OTEL, ...HOOK]],
    ['by --require beside', [...REQUIRED, ...OTEL]],
  ])('it works %s OpenTelemetry', async (_, execArgv) => {
    const program = start('self-call.mjs', { execPath, execArgv });
    await until(() => program.stderr.includes('self-call.mjs') || program.child.exitCode !== null);
    expect(program.stderr).toMatch(/^Deadlock \(confirmed\)/);
    expect(program.stderr).toContain('GET /again');
    await until(() => program.stdout.includes('instrumentation-http'));
    await until(() => program.stdout.includes('instrumentation-express'));
  });

  test('a worker and a child that inherit the hook each report once', async () => {
    const env = { NODE_OPTIONS: '--require stillpoint/register' };
    const { code, stderr } = await run('offspring.cjs', { execPath, execArgv: [], env });
    expect(reports(stderr), stderr).toEqual([CONFIRMED, CONFIRMED]);
    expect(code).toBe(0);
  });

  describeWithPostgres('two Express services with knex', () => {
    test('are confirmed only when the call comes back for the pool', async () => {
      const { coordinator, heard } = await startCoordinator();
      const env = { STILLPOINT_COORDINATOR: coordinator.url, DATABASE_URL: SERVERS.postgres };
      const services = ['orders', 'billing'].map((name) =>
        start('service.mjs', { execPath, env: { ...env, STILLPOINT_SERVICE: name } }),
      );
      const [orders, billing] = await Promise.all(services.map((each) => messageFrom(each)));
      services[0].child.send(billing.url);
      services[1].child.send(orders.url);
      await Promise.all(services.map((each) => messageFrom(each, ({ ready }) => ready)));

      expect(await (await fetch(`${orders.url}/checkout/price`)).json()).toBe(7);
      expect(await coordinator.check()).toEqual([]);

      fetch(`${orders.url}/checkout/order`).catch(() => undefined);
      const incident = await until(() => heard.deadlock[0]);
      expect(incident.verdict).toBe('confirmed');
      expect(incident.services.toSorted()).toEqual(['billing', 'orders']);
      expect(incident.resources[0].name).toContain(place('service.mjs', 'created'));
      await until(() => services[0].stderr.includes(place('service.mjs', 'waits')));
    });
  });
});

test('a walk with enough slots is left alone', async () => {
  expect(await run('walk.mjs', { args: ['7'] })).toEqual({ code: 0, stdout: 'done\n', stderr: '' });
});

test('an application with an agent of its own gets one report, with its own names', async () => {
  const { stderr } = await run('own-agent.mjs');
  expect(reports(stderr), stderr).toEqual([CONFIRMED]);
  expect(stderr).toContain('"mine"');
});
