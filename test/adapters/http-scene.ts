import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import type { AddressInfo } from 'node:net';
import { Mutex } from 'async-mutex';
import express from 'express';
import type { Incident } from 'stillpoint';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { instrumentExpress } from 'stillpoint/express';
import { expect, onTestFinished } from 'vitest';
import { sleep, until } from '../support/processes.js';
import { gate, startAgent, startCoordinator } from '../support/stillpoint.js';

/**
 * A service with one mutex, and no client adapter. `/locked` needs the mutex, so whoever awaits it
 * inside `holding` is deadlocked. `/slow` is its healthy twin: it answers on `slow.open()`.
 */
export async function startScene(tls?: https.ServerOptions) {
  const { coordinator } = await startCoordinator();
  const { agent, heard } = startAgent({ coordinator: coordinator.url, suspectAfterMs: 30 });
  const mutex = instrumentAsyncMutex(agent, new Mutex(), { name: 'lock' });
  const slow = gate();
  const arrived: { path: string; port: number | undefined }[] = [];

  const app = instrumentExpress(agent, express());
  app.use((request, _response, next) => {
    arrived.push({ path: request.path, port: request.socket.remotePort });
    next();
  });
  app.all('/ok', (_request, response) => void response.send('ok'));
  app.all('/fail', (_request, response) => void response.sendStatus(503));
  app.all('/to/:path', (request, response) => response.redirect(`/${request.params.path}`));
  app.all('/locked', async (_request, response) => {
    response.send(await mutex.runExclusive(() => 'locked'));
  });
  app.all('/slow', async (_request, response) => {
    await slow.opened;
    response.send('slow');
  });
  app.all('/stream', async (_request, response) => {
    response.write('first ');
    await slow.opened;
    response.end('last');
  });

  const server = tls ? https.createServer(tls, app) : http.createServer(app);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  await agent.ready;
  const host = `127.0.0.1:${(server.address() as AddressInfo).port}`;

  return {
    agent,
    heard,
    mutex,
    slow,
    arrived,
    server,
    host,
    url: `${tls ? 'https' : 'http'}://${host}`,
    /** Resolves with the result of `fn`, or its error. */
    holding: (fn: () => Promise<unknown>) =>
      agent.task('caller', () => mutex.runExclusive(fn)).catch((error) => error),
    waits: () => agent.inspect().tasks.flatMap((task) => task.waits),
    sent: () => agent.inspect().channels.reduce((sum, channel) => sum + channel.sent, 0),
    deadlock: (verdict = 'confirmed') =>
      until(() => heard.deadlock.find((found) => found.verdict === verdict), verdict, 4000),
    /** Once `path` has arrived, not even a suspicion may come of it. */
    async expectSilence(path: string) {
      await until(() => arrived.some((request) => request.path === path));
      await coordinator.check();
      await sleep(60); // Longer than suspectAfterMs.
      expect(await coordinator.check()).toEqual([]);
      expect(heard.deadlock).toEqual([]);
    },
  };
}

export function callsOf(incident: Incident) {
  return incident.tasks.flatMap((task) => task.waits).filter((wait) => wait.kind === 'call');
}
