import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { connect, createCoordinator } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { startProgram, until } from '../support/processes.js';
import { startCoordinator } from '../support/stillpoint.js';
import { deadlock, dial, internal, serve, statusOf } from './access-support.js';
import { cli, scratchFolder } from './cli-support.js';

const DATA = ['incidents', 'agents', 'status', 'dump', 'snapshot'].map((name) => `/v1/${name}`);
const OPEN = ['/', '/dashboard.js', '/healthz', '/readyz'];
const SOCKETS = ['/v1/connect', '/v1/client'];
const token = 'open sesame';
const authorization = `Bearer ${token}`;

test('a host that is not loopback needs a token', () => {
  const { checkOptions } = internal('coordinator/options');
  for (const host of [
    '0.0.0.0',
    '::',
    '192.0.2.1',
    '127.0.0.1.example',
    'localhost.example',
    '0',
  ]) {
    expect(() => checkOptions({ host }), host).toThrow('expected a token');
    expect(() => checkOptions({ host, token })).not.toThrow();
  }
  for (const host of [undefined, 'localhost', '127.0.0.2', '::1', '::ffff:127.0.0.1'])
    expect(() => checkOptions({ host }), host).not.toThrow();
});

test('a token that no header can carry is refused, and not repeated', async () => {
  const { coordinator } = await startCoordinator();
  for (const bad of ['secret\n', 'secret€', 'secret ', 'secret'.repeat(1000)]) {
    const message = expect.stringMatching(/^(?!.*secret).*printable ASCII/s);
    await expect(createCoordinator({ port: 0, token: bad })).rejects.toMatchObject({ message });
    await expect(connect(coordinator.url, { token: bad })).rejects.toMatchObject({ message });
  }
});

test('a foreign page is refused on every route and socket', async () => {
  const { url } = (await startCoordinator()).coordinator;
  const { port } = new URL(url);
  for (const headers of [
    { host: `rebound.example:${port}` },
    { host: `rebound.example:${port}`, origin: `http://rebound.example:${port}` },
    { origin: 'https://page.example' },
    { origin: 'http://127.0.0.1:1' },
    { origin: 'null' },
    { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'image' },
  ]) {
    for (const path of [...DATA, ...OPEN]) expect(await statusOf(url, path, headers)).toBe(403);
    for (const path of SOCKETS) await expect(dial(url, path, headers)).rejects.toThrow('403');
  }
  for (const name of ['localhost', '127.0.0.1', '[::1]']) {
    const headers = { host: `${name}:${port}`, origin: `http://${name}:${port}` };
    expect(await statusOf(url, '/v1/incidents', headers)).toBe(200);
    for (const path of SOCKETS) await dial(url, path, headers);
  }
});

test('the token guards all data, allows any Host, and is never logged', async () => {
  const { url, program, logs } = await serve([], { STILLPOINT_TOKEN: token });
  for (const headers of [{}, { authorization: `${authorization}!` }]) {
    for (const path of DATA) expect(await statusOf(url, `${path}?t=sesame`, headers)).toBe(401);
    for (const path of SOCKETS) await expect(dial(url, path, headers)).rejects.toThrow('401');
  }
  for (const path of ['/healthz', '/readyz'])
    expect(await (await fetch(url + path)).json()).toEqual({ ok: true });
  expect(await statusOf(url, '/v1/agents', { authorization, host: 'named.example' })).toBe(200);
  const { agent } = await deadlock(url, { token });
  await until(() => logs().some(({ event }) => event === 'incident'));
  await agent.close();
  await until(() => logs().some(({ event }) => event === 'left'));
  program.child.kill('SIGTERM');
  expect(await program.exited).toBe(0);
  const events = [...new Set(logs().map(({ event }) => event))];
  expect(events).toEqual(['started', 'refused', 'joined', 'incident', 'left', 'stopped']);
  expect(program.stdout + program.stderr).not.toContain('sesame');
});

test('agents, connect() and the command line reach https, if they trust it', async () => {
  const folder = scratchFolder();
  const [cert, key, script] = ['cert.pem', 'key.pem', 'a.cjs'].map((name) => join(folder, name));
  const args =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=test -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', [...args.split(' '), '-out', cert!, '-keyout', key!], { stdio: 'pipe' });
  const { url, logs } = await serve(['--tls-cert', cert!, '--tls-key', key!]);
  expect(url).toMatch(/^https:/);
  await expect(connect(url)).rejects.toThrow(/self.signed/);

  const env = { NODE_EXTRA_CA_CERTS: cert, STILLPOINT_COORDINATOR: url };
  writeFileSync(
    script!,
    `const load = require('node:module').createRequire(process.cwd() + '/');
    load('stillpoint').createAgent({ service: 'secure' });
    load('stillpoint/coordinator').connect('${url}').then((c) => c.check()).then(console.log);`,
  );
  const program = startProgram(script!, { env });
  await until(() => program.stdout === '[]\n' && logs().some((l) => l.service === 'secure'));
  expect((await cli(['status'], { env })).stdout).toContain('secure');
  const half = await cli(['serve', '--port', '0', '--tls-cert', cert!]);
  expect(half.stderr).toContain('--tls-key together');
  const wrong = await cli(['serve', '--port', '0', '--tls-cert', cert!, '--tls-key', cert!]);
  expect(wrong.stderr).toContain('a certificate and its unencrypted key');
});

test('connect() notices a frozen coordinator, and keeps an idle one', async () => {
  const [frozen, idle] = await Promise.all([serve(), serve()]);
  const healthy = await connect(idle.url);
  const connection = await connect(frozen.url);
  onTestFinished(async () => void (await Promise.all([healthy.close(), connection.close()])));
  const waiting = healthy.drained({ services: ['absent'] }).catch((error) => error.message);
  frozen.program.child.kill('SIGSTOP');
  await expect(connection.check()).rejects.toThrow('lost the coordinator');
  await healthy.close();
  expect(await waiting).toContain('the connection is closed');
}, 30_000);
