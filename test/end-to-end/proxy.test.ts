import { join } from 'node:path';
import { instrumentFetch } from 'stillpoint/fetch';
import { describe, expect, it } from 'vitest';
import { freePort, sleep, startProgram, until } from '../support/processes.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';
import {
  behindNginx,
  certificate,
  describeWith,
  ENV,
  FIXTURES,
  local,
  SUSPECT_AFTER_MS,
  send,
  startNat,
  startNginx,
  startService,
  tempFolder,
} from './proxy-scene.js';

const traceparent = '00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01';

async function watch() {
  const { coordinator, heard } = await startCoordinator();
  return {
    coordinator,
    heard,
    async expectVerdict(verdict: string, inference?: RegExp) {
      const incident = await until(() => heard.deadlock[0], 'a deadlock');
      expect(incident.verdict, JSON.stringify(incident.inferences)).toBe(verdict);
      if (!inference) expect(incident.inferences).toEqual([]);
      else
        expect(incident.inferences).toContainEqual({
          kind: 'link',
          message: expect.stringMatching(inference),
        });
      return incident;
    },
    async settle() {
      await coordinator.check();
      await sleep(SUSPECT_AFTER_MS * 3);
      await coordinator.check();
      return heard.deadlock.map(({ verdict }) => verdict);
    },
  };
}

async function scene(settings = {}) {
  const watcher = await watch();
  return {
    ...watcher,
    ...(await startService({ coordinator: watcher.coordinator.url, ...settings })),
  };
}

const BY_CONTENT = /method and path/;
const BY_ID = /\bid\b/;

describeWith('nginx')('behind nginx', () => {
  it.each([
    ['confirmed', ['--require', `${FIXTURES}/tracing.cjs`], undefined],
    ['suspected', [], BY_CONTENT],
  ])(
    'the demo with two replicas is %s, given %j',
    async (verdict, execArgv, inference) => {
      const { coordinator, expectVerdict, settle } = await watch();
      const [orders, billing] = [await freePort(), await freePort()];
      const env = {
        ...ENV,
        PORT: '0',
        POOL_SIZE: '2',
        STILLPOINT_COORDINATOR: coordinator.url,
        ORDERS_URL: local(orders),
        BILLING_URL: local(billing),
      };
      const ports = await Promise.all(
        ['orders', 'orders', 'billing', 'billing'].map(async (name) => {
          const program = startProgram(`examples/demo/${name}.mjs`, { env, execArgv });
          return Number(await until(() => /:(\d+)\n/.exec(program.stdout)?.[1], name, 40_000));
        }),
      );
      await startNginx({ [orders]: ports.slice(0, 2), [billing]: ports.slice(2) });
      const checkout = (id: number) => send(`${local(orders)}/checkout/${id}`, {}, 'POST');

      for (const id of [1, 2, 3]) expect(await checkout(id)).toBe(200);
      expect(await settle()).toEqual([]);

      for (let id = 0; id < 40; id++) void checkout(id);
      const incident = await expectVerdict(verdict, inference);
      expect([...incident.services].sort()).toEqual(['billing', 'orders']);
    },
    60_000,
  );

  it.each([
    ['fetch', { traceparent }],
    ['axios', { 'X-Request-Id': 'secret-id' }],
    ['axios', { 'X-Call': 'secret-id' }],
  ])('%s with %j is confirmed', async (client, headers) => {
    const { hold, back, expectVerdict } = await scene({ idHeader: 'X-CALL' });
    void hold({ client, headers, to: `${await behindNginx(back)}/lock?pin=secret` });
    expect(JSON.stringify(await expectVerdict('confirmed'))).not.toContain('secret');
  });

  it('the hook reads STILLPOINT_ID_HEADER', async () => {
    const { coordinator, expectVerdict } = await watch();
    const env = { STILLPOINT_COORDINATOR: coordinator.url, STILLPOINT_ID_HEADER: 'x-call' };
    const { hold, back } = await startService(
      {},
      { env, execArgv: ['--import', 'stillpoint/register'] },
    );
    void hold({ headers: { 'x-call': '7' }, to: `${await behindNginx(back)}/lock` });
    await expectVerdict('confirmed');
  });

  it('a forwarded id is only suspected', async () => {
    const { hold, back, expectVerdict } = await scene();
    void hold({ headers: { traceparent }, to: `${await behindNginx(back)}/lock` }, { traceparent });
    await expectVerdict('suspected', BY_ID);
  });

  it("a forwarded id does not hide the call's own", async () => {
    const { hold, back, expectVerdict } = await scene();
    const headers = { traceparent, 'x-request-id': 'own' };
    void hold({ headers, to: `${await behindNginx(back)}/lock` }, { traceparent });
    await expectVerdict('confirmed');
  });

  it.each([
    ['no ids', {}, {}],
    ['no id of its own', { traceparent }, {}],
    ['a copied id', { traceparent }, { traceparent }],
  ])('a stuck look-alike with %s does not blame a healthy call', async (_, headers, copied) => {
    const { hold, back, reached, settle, program } = await scene();
    const to = `${await behindNginx(back)}/stock`;
    const held = hold({ headers, to });
    await reached('park');
    const outside = send(to, { ...copied, 'x-outside': '1' });
    await reached('lock');
    expect(await settle()).toEqual([]);
    program.child.send('open');
    expect(await Promise.all([held, outside])).toEqual([200, 200]);
  });

  it.each([
    ['no id', {}, ['suspected']],
    ['another query', { query: '?item=2' }, []],
  ])(
    'a look-alike with %s is not confirmed when the real handler has no agent',
    async (_, { query = '' }: { query?: string }, verdicts) => {
      const { hold, back, reached, settle, heard } = await scene();
      const unwatched = await startService({});
      void hold({ to: `${await behindNginx(unwatched.back)}/stock` });
      await unwatched.reached('park');
      void send(`${local(back)}/stock${query}`, { 'x-outside': '1' });
      await reached('lock');
      await until(() => heard.deadlock.length >= verdicts.length);
      expect(await settle()).toEqual(verdicts);
    },
  );

  it('a snapshot says that the call is missing', async () => {
    const { hold, back, reached, coordinator } = await scene();
    expect((await coordinator.snapshot()).missing).toEqual([]);
    void hold({ headers: { traceparent }, to: `${await behindNginx(back)}/stock` });
    await reached('park');
    expect((await coordinator.snapshot({ timeoutMs: 200 })).missing).not.toEqual([]);
  });
});

describe('other paths', () => {
  it('destination NAT is confirmed with no id', async () => {
    const { hold, back, expectVerdict } = await scene();
    void hold({ to: `${await startNat(back)}/lock` });
    await expectVerdict('confirmed');
  });

  it('a healthy call through NAT is silent beside a stuck look-alike', async () => {
    const { hold, back, reached, settle } = await scene();
    void hold({ to: `${await startNat(back)}/stock` });
    await reached('park');
    void send(`${local(back)}/stock`, { 'x-outside': '1' });
    await reached('lock');
    expect(await settle()).toEqual([]);
  });

  it.each([
    ['confirmed', { traceparent }, undefined],
    ['suspected', {}, BY_CONTENT],
  ])('a Unix socket is %s with %j', async (verdict, headers, inference) => {
    const socketPath = join(tempFolder(), 'socket');
    const { hold, expectVerdict } = await scene({ listen: socketPath });
    void hold({ to: 'http://localhost/lock', socketPath, headers });
    await expectVerdict(verdict, inference);
  });

  it('two cluster workers that call their shared port are confirmed', async () => {
    const { hold, back, expectVerdict, program } = await scene({ workers: 2 });
    await until(() => program.messages.filter((message) => message.front).length === 2);
    for (let n = 0; n < 20; n++) void hold({ to: `${local(back)}/lock` });
    await expectVerdict('confirmed');
  });

  it('refuses an idHeader that names no header', () => {
    const { agent } = startAgent();
    expect(() => instrumentFetch(agent, { idHeader: 'x id' })).toThrow(/idHeader to be the name/);
  });
});

describeWith('openssl')('TLS', () => {
  it('is confirmed with no id', async () => {
    const { hold, back, expectVerdict } = await scene({ tls: certificate() });
    void hold({ to: `${local(back, 'https')}/lock` });
    await expectVerdict('confirmed');
  });

  it.each([
    ['h2', '2.0'],
    ['axios', '1.1'],
  ])('a call by %s to an HTTP/2 server is unknown', async (client, version) => {
    const { hold, back, reached, settle } = await scene({ tls: certificate(), h2: true });
    void hold({ client, headers: { traceparent }, to: `${local(back, 'https')}/lock` });
    expect(await reached('lock')).toMatchObject({ version });
    expect(await settle()).toEqual([]);
  });
});
