import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { connect, createServer, type Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { onTestFinished } from 'vitest';
import { freePort, messageFrom, startProgram, until } from '../support/processes.js';
import { describeUnless } from '../support/servers.js';

export const FIXTURES = './test/end-to-end/fixtures/proxy';
export const SUSPECT_AFTER_MS = 150;
export const ENV = { STILLPOINT_SUSPECT_AFTER_MS: String(SUSPECT_AFTER_MS) };

const find = (name: string) =>
  [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']
    .map((folder) => join(folder, name))
    .find(existsSync);
export const describeWith = (name: string) =>
  describeUnless(find(name) ? undefined : `It needs ${name} on the PATH.`);

export const local = (port: number, scheme = 'http') => `${scheme}://127.0.0.1:${port}`;

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'stillpoint-proxy-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export function certificate() {
  const cwd = tempFolder();
  const args =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN=test ' +
    '-addext subjectAltName=IP:127.0.0.1 -keyout key -out cert';
  execFileSync('openssl', args.split(' '), { cwd, stdio: 'pipe' });
  const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(cwd, name), 'utf8'));
  return { key, cert };
}

/** One process that balances each port over its replicas' ports. */
export async function startNginx(routes: Record<number, number[]>) {
  const folder = tempFolder();
  const temps = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];
  const servers = Object.entries(routes).map(
    ([port, replicas]) => `
      upstream to${port} { ${replicas.map((to) => `server 127.0.0.1:${to};`).join(' ')} }
      server { listen 127.0.0.1:${port}; location / { proxy_pass http://to${port}; } }`,
  );
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid pid; error_log stderr; events {}
    http { access_log off; ${temps.map((name) => `${name}_temp_path ${name};`).join(' ')}
    ${servers.join('')} }`,
  );
  const nginx = spawn(find('nginx')!, ['-p', folder, '-c', 'nginx.conf'], {
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  const closed = once(nginx, 'close');
  onTestFinished(async () => {
    nginx.kill('SIGKILL');
    await closed;
  });
  await until(() => existsSync(join(folder, 'pid')), 'nginx to listen');
}

export async function behindNginx(...replicas: number[]) {
  const port = await freePort();
  await startNginx({ [port]: replicas });
  return local(port);
}

/** What both ends see of destination NAT: the client's address and port, and two server ports. */
export async function startNat(port: number) {
  const sockets: Socket[] = [];
  const relay = createServer((client) => {
    const from = { localAddress: client.remoteAddress, localPort: client.remotePort };
    const server = connect({ host: '127.0.0.1', port, ...from });
    for (const socket of [client, server]) sockets.push(socket.on('error', () => {}));
    client.pipe(server).pipe(client);
  }).listen(0, '127.0.0.1');
  await once(relay, 'listening');
  onTestFinished(() => {
    relay.close();
    for (const socket of sockets) socket.destroy();
  });
  return local((relay.address() as { port: number }).port);
}

/** A request from a client with no agent. Gives the status, or nothing if the server goes away. */
export function send(url: string, headers = {}, method = 'GET') {
  return new Promise((resolve) => {
    get(url, { headers, method, agent: false }, (response) =>
      resolve(response.resume().statusCode),
    ).on('error', () => resolve(undefined));
  });
}

export async function startService(settings: object, { env = {}, execArgv = [] as string[] } = {}) {
  const program = startProgram(`${FIXTURES}/service.cjs`, {
    args: [JSON.stringify(settings)],
    env: { ...ENV, ...env },
    execArgv,
  });
  const { front, back } = await messageFrom(program, (message) => message.front);
  return {
    program,
    back: back as number,
    reached: (at: string) => messageFrom(program, (message) => message.at === at),
    hold: (call: object, headers = {}) =>
      send(`${local(front)}/hold?call=${encodeURIComponent(JSON.stringify(call))}`, headers),
  };
}
