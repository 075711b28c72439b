import { once } from 'node:events';
import { request } from 'node:http';
import { createRequire } from 'node:module';
import { Mutex } from 'async-mutex';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { until } from '../support/processes.js';
import { startAgent } from '../support/stillpoint.js';
import { startCli } from './cli-support.js';

/** A module of the build that the package does not export. */
export const internal = (path: string) =>
  createRequire(import.meta.url)(`../../dist/src/${path}.js`);

export const hello = (instance: string) =>
  JSON.stringify({ type: 'hello', version: 1, instance, service: 'odd', addresses: [] });

/** Lowers a limit for one test, where reaching the real one would take too long. */
export function lowerLimit(name: string, value: number) {
  const { LIMITS } = internal('protocol/limits');
  const real = LIMITS[name];
  LIMITS[name] = value;
  onTestFinished(() => {
    LIMITS[name] = real;
  });
}

export async function dial(url: string, path = '/v1/connect', headers = {}) {
  const socket = new WebSocket(url + path, { headers }).on('error', () => {});
  onTestFinished(() => socket.terminate());
  const closed = new Promise<string>((resolve) =>
    socket.on('close', (code, reason) => resolve(`${code} ${reason}`)),
  );
  await once(socket, 'open');
  return { socket, closed };
}

/** Unlike fetch, this can set Host. */
export async function statusOf(url: string, path: string, headers = {}) {
  const [response] = await once(request(url + path, { headers, agent: false }).end(), 'response');
  return response.resume().statusCode;
}

export const incidentsAt = async (url: string): Promise<any> =>
  (await fetch(`${url}/v1/incidents`)).json();

export async function deadlock(coordinator: string, options = {}) {
  const { agent } = startAgent({ coordinator, ...options });
  await agent.ready;
  const mutex = instrumentAsyncMutex(agent, new Mutex(), { name: 'cart' });
  const ended = mutex.runExclusive(async () => await mutex.runExclusive(() => 1)).catch(() => 0);
  return { agent, end: () => Promise.all([mutex.cancel(), ended]) };
}

export async function serve(args: string[] = [], env = {}) {
  const program = startCli(['serve', '--port', '0', '--log-format', 'json', ...args], env);
  const logs = () =>
    program.stderr
      .split('\n')
      .slice(0, -1)
      .map((line) => JSON.parse(line));
  const { url } = await until(() => logs().find(({ event }) => event === 'started'));
  return { program, logs, url: url as string };
}
