// From the last step of a random pipeline (HTTP, BullMQ and AMQP, three processes) to drained() resolving.
import { missingAt, startCluster } from '../end-to-end/fixtures/pipelines/cluster.mjs';
import { quantile } from './support.mjs';

const ROUNDS = 100;
const cluster = await startCluster({
  redis: process.env.TEST_REDIS_URL ?? 'redis://127.0.0.1:6379',
  rabbitmq: process.env.TEST_RABBITMQ_URL ?? 'amqp://127.0.0.1:5672',
});
try {
  const lags = [];
  for (let seed = 0; seed < ROUNDS; seed++) {
    const run = await cluster.run(seed);
    if (missingAt(run.drainedAt, run).length > 0) throw new Error(`Seed ${seed} drained early`);
    lags.push((run.drainedAt - Math.max(...run.entries.map(({ at }) => at))) / 1000);
  }
  const at = (share) => `${quantile(lags, share).toFixed(1)} ms`;
  console.log(`Last step to drained(), ${ROUNDS} pipelines: median ${at(0.5)}, p99 ${at(0.99)}`);
} finally {
  await cluster.close();
}
