import { afterEach, expect, test, vi } from 'vitest';
import { readSettings } from '../../src/agent/settings.js';
import { parseDuration, parseFlag } from '../../src/util/settings.js';
import { reports, run } from './register-programs.js';

afterEach(() => vi.unstubAllEnvs());

function withVariable(name: string, value: string, options = {}) {
  vi.stubEnv(`STILLPOINT_${name}`, value);
  return readSettings(options);
}

test('durations and flags', () => {
  const durations = ['2s', '2000', ' 1.5 M ', '"250ms"', '1 hour', '0'];
  expect(durations.map((text) => parseDuration(text, 'X'))).toEqual([
    2000, 2000, 90_000, 250, 3_600_000, 0,
  ]);
  for (const text of ['', '-1', '1,5s', 'soon', '2 weeks', '999h']) {
    expect(() => parseDuration(text, 'X')).toThrow('X: expected a duration');
  }
  for (const text of ['TRUE', '1', ' yes ', 'On']) expect(parseFlag(text, 'X')).toBe(true);
  for (const text of ['False', '0', 'no', 'OFF']) expect(parseFlag(text, 'X')).toBe(false);
  expect(() => parseFlag('maybe', 'X')).toThrow('X: expected true or false');
});

test.each([
  ['localhost:9000', ['http://localhost:9000/']],
  [' "HTTP://LocalHost:9000/" ', ['http://localhost:9000/']],
  ['localhost/', ['http://localhost:7450/']],
  ['localhost:80', ['http://localhost/']],
  ['https://localhost', ['https://localhost/']],
  ['[::1]', ['http://[::1]:7450/']],
  [':9000', ['http://127.0.0.1:9000/']],
  ['a, ws://b:1,', ['http://a:7450/', 'http://b:1/']],
  ['["a", "b"]', ['http://a:7450/', 'http://b:7450/']],
  ['  ', []],
])('the coordinator %j', (text, urls) => {
  expect(withVariable('COORDINATOR', text).coordinators.map(String)).toEqual(urls);
});

test.each(['ftp://a', 'http:/a', 'http//a', 'a:port', 'a:99999', '"a'])('%j is refused', (text) => {
  expect(() => withVariable('COORDINATOR', text)).toThrow('STILLPOINT_COORDINATOR: expected');
});

test('variables give the defaults, and options win', () => {
  expect(withVariable('SERVICE', " 'orders' ").service).toBe('orders');
  expect(withVariable('TOKEN', 'abc\r').token).toBe('abc');
  expect(withVariable('SUSPECT_AFTER_MS', '2s').suspectAfterMs).toBe(2000);
  expect(withVariable('STALL_AFTER_MS', '1m').stallAfterMs).toBe(60_000);
  expect(withVariable('BREAK', 'Suspected').break).toBe('suspected');
  expect(withVariable('BREAK', 'TRUE').break).toBe('confirmed');
  expect(withVariable('GRACE_MS', 'soon', { graceMs: 5 }).graceMs).toBe(5);
  expect(() => withVariable('GRACE_MS', 'soon')).toThrow('STILLPOINT_GRACE_MS: expected');
});

test('under the hook, each bad setting gets one message and the rest works', async () => {
  const env = {
    STILLPOINT_GRACE_MS: 'soon',
    STILLPOINT_COORDINATOR: 'ftp://secret@127.0.0.1',
    STILLPOINT_COORDINATER: 'x',
    STILLPOINT_EXCLUDE: 'pg, mongo',
    STILLPOINT_SERVICE_HOST: 'set by Kubernetes',
  };
  const { code, stderr } = await run('mutex.cjs', { env, execArgv: ['-r', 'stillpoint/register'] });
  expect(stderr.match(/^stillpoint: .*/gm)).toEqual([
    expect.stringMatching(/STILLPOINT_COORDINATER .* Did you mean STILLPOINT_COORDINATOR\?/),
    expect.stringMatching(/STILLPOINT_EXCLUDE: .* got "mongo"/),
    expect.stringContaining('STILLPOINT_COORDINATOR: expected'),
    expect.stringContaining('STILLPOINT_GRACE_MS: expected'),
  ]);
  expect(stderr).not.toContain('secret');
  expect(reports(stderr)).toHaveLength(1);
  expect(code).toBe(0);
});

test.each([{ STILLPOINT_DISABLED: 'TRUE' }, { STILLPOINT_EXCLUDE: 'pg Async-Mutex' }])(
  '%j leaves the program unwatched',
  async (env) => {
    expect(await run('mutex.cjs', { env })).toEqual({ code: 0, stdout: '', stderr: '' });
  },
);
