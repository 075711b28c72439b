// Two services share a lease. Records them with a faulty lease and a mended one, and asks if both led.
// Usage: node examples/lease/run.mjs
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createCoordinator } from 'stillpoint/coordinator';
import { instantaneously, possibly } from 'stillpoint/recording';
import { startStore } from './store.mjs';

const TRIES = 3;
const leads = ({ leader }) => leader;
const bothLead = { east: leads, west: leads };

async function recordOnce(lease) {
  const [coordinator, store] = await Promise.all([createCoordinator({ port: 0 }), startStore()]);
  // A service exits when it loses this process, however that ends.
  const services = Object.keys(bothLead).map((name) =>
    fork(new URL('service.mjs', import.meta.url), [store.url, lease], {
      env: { ...process.env, STILLPOINT_SERVICE: name, STILLPOINT_COORDINATOR: coordinator.url },
    }),
  );
  const exits = services.map((service) => once(service, 'exit'));
  const record = async () => {
    await Promise.all(services.map((service) => once(service, 'message')));
    for (const service of services) service.send('go');
    return coordinator.record({ durationMs: 3000 });
  };
  try {
    const crashed = Promise.race(exits).then(() => {
      throw new Error('A service exited early.');
    });
    return await Promise.race([record(), crashed]);
  } finally {
    for (const service of services) service.kill();
    store.close();
    await Promise.all([...exits, coordinator.close()]);
  }
}

/** A recording shows nothing unless the lease changed hands in it, which a busy machine can delay. */
async function recordHandover(lease) {
  for (let attempt = 0; attempt < TRIES; attempt++) {
    const recording = await recordOnce(lease);
    const led = (name) => possibly(recording, { [name]: leads }).verdict === 'yes';
    if (Object.keys(bothLead).every(led)) return recording;
  }
  throw new Error(`The lease did not change hands in ${TRIES} recordings.`);
}

async function show(lease, rule) {
  console.log(`The ${lease} lease counts its term from the ${rule}.`);
  const recording = await recordHandover(lease);
  const changes = recording.instances.flatMap(({ service, events }) =>
    events.map(({ time, set }) => ({ service, time, set })),
  );
  for (const { service, time, set } of changes.sort((a, b) => a.time[0] - b.time[0])) {
    const when = time.map((ms) => ms.toFixed(1).padStart(6)).join(' to ');
    console.log(`  ${when} ms  ${service} ${set.leader ? 'leads' : 'steps down'}`);
  }
  // No message passes between the two, so only the clocks can order their events.
  const { verdict, witness } = possibly(recording, bothLead, { order: 'clocks' });
  console.log(`  Could both have led? ${verdict}`);
  console.log(`  Do the clocks prove it? ${instantaneously(recording, bothLead).verdict}`);
  for (const [at, { service, variables }] of witness?.instances.entries() ?? []) {
    console.log(
      `  Witness: ${service} has ${JSON.stringify(variables)} at event ${witness.cut[at]}`,
    );
  }
  console.log();
  return verdict;
}

const [faulty, mended] = [await show('faulty', 'reply'), await show('mended', 'request')];
if (faulty !== 'yes' || mended !== 'no') process.exitCode = 1;
