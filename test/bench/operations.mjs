// CPU for one uncontended operation, with every variant doing the same work at the same time.
import { createCoordinator } from 'stillpoint/coordinator';
import { compareCpu, median, startFixture } from './support.mjs';

const VARIANTS = ['bare', 'floor', 'stillpoint'];
const OPERATIONS = {
  mutex: { title: 'An uncontended mutex', warmUp: 3, rounds: 11, units: 20_000 },
  pg: { title: 'A pg query', warmUp: 6, rounds: 9, units: 1000 },
  bullmq: { title: 'A BullMQ job, added and processed', warmUp: 6, rounds: 9, units: 300 },
};

const coordinator = await createCoordinator({ port: 0 });
for (const [operation, { title, ...plan }] of Object.entries(OPERATIONS)) {
  if (process.env.OPERATION && process.env.OPERATION !== operation) continue;
  const variants = await Promise.all(
    VARIANTS.map((name) =>
      startFixture('operations.cjs', [name, coordinator.url, operation], process.execArgv),
    ),
  );
  const tell = (message) => Promise.all(variants.map((variant) => variant.ask(message)));
  const costs = await compareCpu(variants, plan, () => tell(plan.units));
  console.log(title);
  for (const [index, name] of VARIANTS.entries()) {
    const own = costs[index];
    const [bare, floor] = costs.map((base) =>
      median(own.map((cost, round) => cost / base[round])).toFixed(2),
    );
    console.log(
      `  ${name.padEnd(11)}${median(own).toFixed(1).padStart(6)} µs  ${bare} of bare  ${floor} of the floor`,
    );
  }
  await tell('close');
  await Promise.all(variants.map((variant) => variant.stop()));
}
await coordinator.close();
