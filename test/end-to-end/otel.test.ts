import { connect } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { startProgram, until } from '../support/processes.js';
import { lineOf } from '../support/stillpoint.js';
import {
  allSay,
  attributesOf,
  checkout,
  FIXTURES,
  start,
  startReceiver,
  stopAll,
  TRACE,
} from './otel-scene.js';

async function deadlock({ services = '', coordinators = [''], express = 'express', flags = '01' }) {
  const receiver = await startReceiver();
  const hubs = await Promise.all(
    coordinators.map((SDK, i) =>
      start('coordinator', { ...(SDK && receiver.env), SDK, NAME: `hub${i}` }),
    ),
  );
  const env = {
    ...receiver.env,
    SDK: services,
    EXPRESS: express,
    STILLPOINT_COORDINATOR: hubs.map((hub) => hub.url).join(),
  };
  const [orders, billing] = await Promise.all([
    start('service', { ...env, NAME: 'orders' }),
    start('service', { ...env, NAME: 'billing' }),
  ]);
  const all = [orders, billing, ...hubs];
  for (const { url } of hubs)
    await until(async () =>
      /(?=.*orders)(?=.*billing)/s.test(await (await fetch(`${url}/v1/agents`)).text()),
    );
  const answer = checkout(orders.url, billing.url, 'order', flags);
  const [{ deadlock: incident }] = await allSay(all, 'deadlock');
  expect(incident.verdict).toBe('confirmed');
  if (services)
    await until(() => receiver.points('resource.waiters').some((point) => point.asDouble === 1));
  orders.child.send('cancel');
  await Promise.all([answer, allSay(all, 'resolved')]);
  await stopAll(all);
  expect(all.map((program) => program.stderr).join('')).toBe('');
  return { receiver, incident, orders };
}

test.each([
  { services: 'first', coordinators: ['first'], express: 'express' },
  { services: 'last', coordinators: ['', ''], express: 'express4' },
])('one span in the stuck trace: %j', async (placement) => {
  const { receiver, incident } = await deadlock(placement);
  expect(receiver.named('deadlock')).toHaveLength(1);
  const [span] = receiver.named('deadlock');
  expect(span.traceId).toBe(TRACE);
  const linked = span.links.map((link: any) =>
    receiver.spans.find(({ spanId }) => spanId === link.spanId),
  );
  expect(new Set(linked.map((other: any) => `${other.from} ${other.traceId}`))).toEqual(
    new Set([`orders ${TRACE}`, `billing ${TRACE}`]),
  );
  expect(linked.map((other: any) => other.spanId)).toContain(span.parentSpanId);
  expect(attributesOf(span)).toMatchObject({
    'stillpoint.incident.id': incident.id,
    'stillpoint.report': expect.stringContaining(
      `service.cjs:${lineOf(`${FIXTURES}/service.cjs`, 'holds')}`,
    ),
    'code.file.path': `${FIXTURES}/service.cjs`,
  });
  expect(receiver.named('resolved').map((resolved) => resolved.parentSpanId)).toEqual([
    span.spanId,
  ]);
  expect(receiver.points('incidents').map((point) => point.asDouble)).toEqual([1]);
  expect(receiver.points('detection.latency').map((point) => point.count)).toEqual([1]);
  expect(receiver.points('control.messages')).not.toEqual([]);
  // Control traffic would have traces of its own.
  expect(receiver.spans.filter(({ traceId }) => traceId !== TRACE)).toEqual([]);
  expect(receiver.spans.map(({ scope }) => scope)).toContain(
    '@opentelemetry/instrumentation-express',
  );
});

test('two coordinators with an SDK, and services with none, emit once', async () => {
  const { receiver, orders } = await deadlock({ coordinators: ['first', 'first'] });
  expect(receiver.spans.map(({ name }) => name).sort()).toEqual([
    'stillpoint.deadlock',
    'stillpoint.resolved',
  ]);
  expect(receiver.points('incidents').map((point) => point.asDouble)).toEqual([1]);
  expect(orders.loaded).toBe(false);
});

test('an unsampled request still gets its span, with links', async () => {
  const { receiver } = await deadlock({ services: 'first', flags: '00' });
  expect(receiver.named('deadlock')).toHaveLength(1);
  const [span] = receiver.named('deadlock');
  expect(span.traceId).not.toBe(TRACE);
  expect(span.links[0].traceId).toBe(TRACE);
});

test('a script that exits deadlocked exports its span first', async () => {
  const receiver = await startReceiver();
  const script = startProgram(`${FIXTURES}/exits.cjs`, { env: receiver.env });
  await script.exited;
  expect(receiver.named('deadlock').map((span) => span.traceId)).toEqual([script.stdout.trim()]);
});

test('a healthy system drains past unanswered exports, and its queries get spans', async () => {
  const receiver = await startReceiver();
  const hub = await start('coordinator', {
    ...receiver.env,
    SDK: 'first',
    NAME: 'hub',
    AGENT: '1',
  });
  const slow = await startReceiver();
  slow.holding = true;
  const orders = await start('service', {
    ...slow.env,
    SDK: 'first',
    NAME: 'orders',
    OTEL_BSP_SCHEDULE_DELAY: '10',
    STILLPOINT_COORDINATOR: hub.url,
  });
  await checkout(orders.url, orders.url, 'free');
  await until(() => slow.spans.length > 0 && slow.metrics.size > 0);
  const client = await connect(hub.url);
  onTestFinished(() => client.close());
  await client.drained({ signal: AbortSignal.timeout(5000) });
  const snapshot = await client.snapshot();
  expect(snapshot).toMatchObject({ missing: [], inTransit: [] });
  hub.child.send('invariant');
  await allSay([hub], 'violation');
  await stopAll([hub]);
  expect(receiver.spans.map(({ name }) => name).sort()).toEqual([
    'stillpoint.detection',
    'stillpoint.snapshot',
    'stillpoint.violation',
  ]);
  expect(slow.named('deadlock')).toEqual([]);
});
