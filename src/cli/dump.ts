import type { Command } from 'commander';
import { formatDump } from '../report/dump-text.js';
import { EXIT, exitHelp } from './exit-codes.js';
import { print, printJson } from './output.js';
import { Remote, type RemoteFlags, remoteCommand } from './remote.js';

async function dump(flags: RemoteFlags): Promise<void> {
  const agents = await new Remote(flags).agents('dump');
  if (agents.some(({ overview }) => !overview)) process.exitCode = EXIT.finding;
  if (flags.json) printJson(agents);
  else print(formatDump(agents));
}

export function addDump(program: Command): void {
  remoteCommand(program, 'dump')
    .description('show what every task holds and waits for now')
    .option('--json', 'print the agents with their tasks, ungrouped')
    .addHelpText('after', exitHelp('every agent answered', 'an agent did not answer'))
    .action(dump);
}
