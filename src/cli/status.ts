import type { Command } from 'commander';
import * as v from 'valibot';
import type { Incident } from '../protocol/incident.js';
import { type InvariantStatus, invariantStatusSchema } from '../protocol/invariant.js';
import { incidentSchema } from '../protocol/schemas.js';
import { formatInvariants } from '../report/invariants-text.js';
import { formatStatus } from '../report/status-text.js';
import { EXIT, exitHelp } from './exit-codes.js';
import { print, printJson, reportFor } from './output.js';
import { Remote, type RemoteFlags, remoteCommand } from './remote.js';

export function readIncidents(remote: Remote, signal?: AbortSignal): Promise<Incident[]> {
  return remote.read('/v1/incidents', v.array(incidentSchema), signal);
}

/** Null if the coordinator is too old to list its invariants. An empty list means that it has none. */
function readInvariants(remote: Remote): Promise<InvariantStatus[] | null> {
  return remote.read('/v1/invariants', v.nullable(v.array(invariantStatusSchema)), undefined, null);
}

async function status(flags: RemoteFlags): Promise<void> {
  const remote = new Remote(flags);
  const agents = await remote.agents('status');
  const incidents = (await readIncidents(remote)).filter(({ resolvedAt }) => !resolvedAt);
  const invariants = await readInvariants(remote);
  if (incidents.length > 0 || agents.some(({ overview }) => !overview)) {
    process.exitCode = EXIT.finding;
  }
  if (flags.json)
    return printJson({ coordinator: remote.url.origin, agents, incidents, invariants });
  const reports = incidents.map((incident) => reportFor(process.stdout, incident));
  const sections = [
    formatStatus(agents),
    invariants
      ? formatInvariants(invariants)
      : 'This coordinator is too old to list its invariants.',
    reports.join('\n\n') || 'No incident is open.',
  ];
  print(sections.filter(Boolean).join('\n\n'));
}

export function addStatus(program: Command): void {
  remoteCommand(program, 'status')
    .description('list the agents, their resources, the invariants and the open incidents')
    .option('--json', 'print { coordinator, agents, incidents, invariants }')
    .addHelpText(
      'after',
      exitHelp('no incident is open', 'an incident is open, or an agent did not answer'),
    )
    .action(status);
}
