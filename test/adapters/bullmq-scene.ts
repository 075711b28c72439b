import * as bullmq6 from 'bullmq';
import * as bullmq5 from 'bullmq5';
import { Redis } from 'ioredis';
import { instrumentBullmq } from 'stillpoint/bullmq';
import { onTestFinished } from 'vitest';
import { SERVERS, uniqueName } from '../support/servers.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';

export const MAJORS = [
  { major: 6, library: bullmq6 },
  { major: 5, library: bullmq5 as unknown as typeof bullmq6 },
];

const ignore = () => undefined;

/** A coordinator, an agent, and makers of BullMQ objects under a prefix that is emptied afterwards. */
export async function startScene(library: typeof bullmq6, agentOptions = {}) {
  const prefix = uniqueName('bullmq');
  const redis = new Redis(SERVERS.redis);
  const open: { close(force: boolean): Promise<void> }[] = [];
  onTestFinished(async () => {
    await Promise.all(open.map((object) => object.close(true)));
    const keys = await redis.keys(`${prefix}*`);
    if (keys.length > 0) await redis.del(keys);
    await redis.quit();
  });
  const { coordinator, heard } = await startCoordinator();
  const { agent } = startAgent({ coordinator: coordinator.url, ...agentOptions });
  await agent.ready;
  const options = { prefix, connection: { url: SERVERS.redis } };
  const keep = <T>(object: T): T => {
    open.push((object as any).on('error', ignore));
    return object;
  };
  const plain = {
    queue: (name = 'jobs', more = {}) => keep(new library.Queue(name, { ...options, ...more })),
    worker: (processor: any, more = {}, name = 'jobs') =>
      keep(new library.Worker(name, processor, { ...options, ...more })),
    flows: () => keep(new library.FlowProducer(options)),
  };
  const drained = (ms = 15_000) =>
    coordinator.drained({ services: ['test'], signal: AbortSignal.timeout(ms) });
  return {
    agent,
    coordinator,
    heard,
    redis,
    prefix,
    plain,
    drained,
    queue: (name?: string, more = {}) => instrumentBullmq(agent, plain.queue(name, more)),
    worker: (processor: any, more = {}, name?: string) =>
      instrumentBullmq(agent, plain.worker(processor, more, name)),
    flows: () => instrumentBullmq(agent, plain.flows()),
    async events(name = 'jobs') {
      const events = keep(new library.QueueEvents(name, { ...options, lastEventId: '0' }));
      await events.waitUntilReady();
      return events;
    },
    /** Resolves once `drained()` gives a reason that matches. Fails if it resolves instead. */
    async busyWith(pattern: RegExp) {
      const seen = new AbortController();
      const outcome = await coordinator
        .drained({
          services: ['test'],
          signal: AbortSignal.any([seen.signal, AbortSignal.timeout(10_000)]),
          onProgress: (reasons) => pattern.test(String(reasons)) && seen.abort(),
        })
        .catch((error) => error);
      if (!seen.signal.aborted) throw new Error(`Expected ${pattern}, got ${outcome ?? 'drained'}`);
    },
  };
}
