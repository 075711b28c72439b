import type { Command } from 'commander';
import { plain } from '../report/terminal.js';
import { parseDuration } from '../util/settings.js';
import { EXIT, exitHelp } from './exit-codes.js';
import { commaList } from './flags.js';
import { print, printJson, withProgress } from './output.js';
import { Remote, type RemoteFlags, remoteCommand } from './remote.js';

interface DrainedFlags extends RemoteFlags {
  services?: string[];
  timeout?: string;
}

async function drained(flags: DrainedFlags): Promise<void> {
  const { services, timeout } = flags;
  if (services?.length === 0) throw new Error('--services: expected names such as api,worker');
  const timeoutMs = timeout === undefined ? undefined : parseDuration(timeout, '--timeout');
  const reasons = await new Remote(flags).use((connection) => {
    const signal = timeoutMs === undefined ? undefined : AbortSignal.timeout(timeoutMs);
    return withProgress('the system to drain', (onProgress) =>
      connection.drained({ services, signal, onProgress }),
    ).catch((error: Error & { reasons: string[] }) => {
      if (error.name === 'AbortError') return error.reasons;
      throw error;
    });
  });
  if (reasons) process.exitCode = EXIT.finding;
  if (flags.json) printJson({ drained: !reasons, reasons: reasons ?? [] });
  else if (reasons) print(['Not drained in time:', ...reasons.map(plain)].join('\n  '));
  else print('Drained.');
}

export function addDrained(program: Command): void {
  remoteCommand(program, 'drained')
    .description('wait until no task is active, no call is pending and every queue is empty')
    .option('--services <names>', 'services that must have joined, such as api,worker', commaList)
    .option('--timeout <duration>', 'give up after this long, such as 30s (default: never)')
    .option('--json', 'print { drained, reasons }')
    .addHelpText('after', exitHelp('drained', 'not drained within --timeout'))
    .action(drained);
}
