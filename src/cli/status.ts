import type { Command } from 'commander';
import * as v from 'valibot';
import type { Incident } from '../protocol/incident.js';
import { incidentSchema } from '../protocol/schemas.js';
import { formatStatus } from '../report/status-text.js';
import { EXIT, exitHelp } from './exit-codes.js';
import { print, printJson, reportFor } from './output.js';
import { Remote, type RemoteFlags, remoteCommand } from './remote.js';

export function readIncidents(remote: Remote, signal?: AbortSignal): Promise<Incident[]> {
  return remote.read('/v1/incidents', v.array(incidentSchema), signal);
}

async function status(flags: RemoteFlags): Promise<void> {
  const remote = new Remote(flags);
  const agents = await remote.agents('status');
  const incidents = (await readIncidents(remote)).filter(({ resolvedAt }) => !resolvedAt);
  if (incidents.length > 0 || agents.some(({ overview }) => !overview)) {
    process.exitCode = EXIT.finding;
  }
  if (flags.json) return printJson({ coordinator: remote.url.origin, agents, incidents });
  const reports = incidents.map((incident) => reportFor(process.stdout, incident));
  print([formatStatus(agents), reports.join('\n\n') || 'No incident is open.'].join('\n\n'));
}

export function addStatus(program: Command): void {
  remoteCommand(program, 'status')
    .description('list the agents, their resources and the open incidents')
    .option('--json', 'print { coordinator, agents, incidents }')
    .addHelpText(
      'after',
      exitHelp('no incident is open', 'an incident is open, or an agent did not answer'),
    )
    .action(status);
}
