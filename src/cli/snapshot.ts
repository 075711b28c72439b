import type { Command } from 'commander';
import { formatSnapshot } from '../report/snapshot-text.js';
import { parseDuration } from '../util/settings.js';
import { EXIT, exitHelp } from './exit-codes.js';
import { commaList } from './flags.js';
import { print, printJson, withProgress } from './output.js';
import { Remote, type RemoteFlags, remoteCommand } from './remote.js';

interface SnapshotFlags extends RemoteFlags {
  statesOnly?: boolean;
  outside?: string[];
  timeout: string;
}

async function snapshot(flags: SnapshotFlags): Promise<void> {
  const timeoutMs = parseDuration(flags.timeout, '--timeout');
  const settings = { phases: flags.statesOnly ? 2 : 3, outside: flags.outside } as const;
  const taken = await new Remote(flags).use((connection) =>
    withProgress('the snapshot', (onProgress) =>
      connection.snapshot({ ...settings, signal: AbortSignal.timeout(timeoutMs), onProgress }),
    ),
  );
  if (taken.missing.length > 0) process.exitCode = EXIT.finding;
  if (flags.json) printJson(taken);
  else print(formatSnapshot(taken));
}

export function addSnapshot(program: Command): void {
  remoteCommand(program, 'snapshot')
    .description('read a consistent state of the running system')
    .option('--states-only', 'read the variables, and do not look for messages in transit')
    .option('--outside <labels>', 'calls whose label contains one leave the system', commaList)
    .option('--timeout <duration>', 'give up after this long', '30s')
    .option('--json', 'print the snapshot as JSON, which "stillpoint show" opens')
    .addHelpText('after', exitHelp('the snapshot is complete', 'something is missing from it'))
    .action(snapshot);
}
