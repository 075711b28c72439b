// Three banks move money between them. Adds it up by polling, and by snapshots.
// Usage: node examples/bank/run.mjs [number of tries]
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createCoordinator } from 'stillpoint/coordinator';

const TOTAL = 3000;
const tries = Number(process.argv[2] ?? 100);
if (!Number.isInteger(tries) || tries < 1) {
  console.error(`Expected a number of tries, such as 100, but got "${process.argv[2]}"`);
  process.exit(1);
}

const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const coordinator = await createCoordinator({ port: 0 });
// A bank exits when it loses this process, however that ends.
const banks = ['north', 'south', 'west'].map((name) =>
  fork(new URL('bank.mjs', import.meta.url), {
    env: { ...process.env, STILLPOINT_SERVICE: name, STILLPOINT_COORDINATOR: coordinator.url },
  }),
);
const exits = banks.map((bank) => once(bank, 'exit'));

async function poll(urls) {
  const read = async (url) => (await (await fetch(`${url}/balance`)).json()).balance;
  return sum(await Promise.all(urls.map(read)));
}

async function compare() {
  const urls = await Promise.all(banks.map(async (bank) => (await once(bank, 'message'))[0]));
  await poll(urls);
  for (const bank of banks) bank.send(urls);
  await Promise.all(banks.map((bank) => once(bank, 'message')));
  console.log(`Three banks hold ${TOTAL} between them, and keep paying each other.\n`);
  console.log('  polling   snapshot');

  const counts = { polls: 0, snapshots: 0, moving: 0, incomplete: 0 };
  for (let attempt = 0; attempt < tries; attempt++) {
    const polled = await poll(urls);
    const { instances, inTransit, missing } = await coordinator.snapshot();
    const held = sum(instances.map(({ variables }) => variables.balance));
    const moving = sum(inTransit.map(({ payload }) => payload ?? 0));
    if (polled === TOTAL) counts.polls++;
    if (missing.length > 0) counts.incomplete++;
    else if (held + moving === TOTAL) counts.snapshots++;
    if (moving > 0) counts.moving++;
    if (attempt < 10) {
      console.log(
        `  ${String(polled).padEnd(9)} ${held + moving} = ${held} + ${moving} in transit`,
      );
    }
    for (const { name, reason } of missing) console.log(`  missing ${name}: ${reason}`);
  }
  console.log(`\nPolling:   ${counts.polls} of ${tries} added up.`);
  console.log(
    `Snapshots: ${counts.snapshots} of ${tries} added up, ${counts.moving} with money in transit, ` +
      `${counts.incomplete} with anything missing.`,
  );
  if (counts.snapshots + counts.incomplete < tries) process.exitCode = 1;
}

try {
  const crashed = Promise.race(exits).then(() => Promise.reject(new Error('A bank exited early.')));
  await Promise.race([compare(), crashed]);
} finally {
  for (const bank of banks) bank.kill();
  await Promise.all([...exits, coordinator.close()]);
}
