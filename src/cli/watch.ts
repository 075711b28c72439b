import { setTimeout as sleep } from 'node:timers/promises';
import type { Command } from 'commander';
import type { Incident } from '../protocol/incident.js';
import { printWarning } from '../report/emit.js';
import { newsFilter, onIncident, printIncident, printViolation, untilStopped } from './events.js';
import { exitHelp } from './exit-codes.js';
import { Remote, type RemoteFlags, remoteCommand } from './remote.js';
import { readIncidents } from './status.js';

const CATCH_UP_MS = 2000;

async function watch(flags: RemoteFlags): Promise<void> {
  const remote = new Remote(flags);
  const isNews = newsFilter();
  const hear = (incident: Incident): void => {
    if (isNews(incident)) printIncident(incident, flags);
  };
  await remote.use(async (connection) => {
    const stop = new AbortController();
    const { signal } = stop;
    process.stdout.once('error', () => stop.abort());
    onIncident(connection, hear);
    connection.on('violation', (violation) => printViolation(violation, flags));
    for (const incident of await readIncidents(remote)) {
      if (isNews(incident) && !incident.resolvedAt) printIncident(incident, flags);
    }
    void untilStopped().then(() => stop.abort());
    printWarning(`watching ${connection.url}`);

    // A connection redials without telling anyone, and an outage must not look like a healthy system.
    let lost = false;
    while (await sleep(CATCH_UP_MS, true, { signal }).catch(() => false)) {
      const incidents = await readIncidents(remote, signal).catch(() => undefined);
      if (signal.aborted) break;
      if (lost && incidents) printWarning(`watching ${connection.url} again`);
      if (!lost && !incidents) printWarning(`lost ${connection.url}; trying again`);
      lost = !incidents;
      for (const incident of incidents ?? []) hear(incident);
    }
  });
}

export function addWatch(program: Command): void {
  remoteCommand(program, 'watch')
    .description('print the open incidents, then each new one and each resolution')
    .option('--json', 'print one incident a line, as JSON')
    .addHelpText('after', exitHelp('stopped by SIGINT or SIGTERM, or its reader has gone'))
    .action(watch);
}
