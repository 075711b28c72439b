import { appendFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Command } from 'commander';
import { type Coordinator, createCoordinator } from '../coordinator/index.js';
import type { Incident } from '../protocol/incident.js';
import { printWarning } from '../report/emit.js';
import { parseDuration } from '../util/settings.js';
import { startChild } from './child.js';
import { newsFilter, onIncident } from './events.js';
import { EXIT } from './exit-codes.js';
import { parsePort } from './flags.js';
import { startOtlp } from './otlp.js';
import { type JsonFlag, jsonText, reportFor } from './output.js';
import { endTree } from './process-tree.js';
import { Remote, tokenOf } from './remote.js';
import { followRunLog } from './run-log.js';

interface RunFlags extends JsonFlag {
  port?: number;
  token?: string;
  output?: string;
  endAfter: string;
  keepRunning?: boolean;
}

function environment(url: string, token: string | undefined, log: string): NodeJS.ProcessEnv {
  // A file URL has no space, quote or backslash for NODE_OPTIONS to trip on.
  const hook = pathToFileURL(join(__dirname, 'run-hook.js')).href;
  return {
    ...process.env,
    NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} --import=${hook}`.trim(),
    STILLPOINT_COORDINATOR: url,
    STILLPOINT_TOKEN: token,
    _STILLPOINT_RUN_LOG: log,
  };
}

/** An incident stays open for a while after its process has exited, which must not count as a hang. */
async function stillHangs(coordinator: Coordinator, id: string, flags: RunFlags): Promise<boolean> {
  const open = (await coordinator.check()).find((incident) => incident.id === id);
  if (!open) return false;
  const agents = await new Remote({ ...flags, coordinator: coordinator.url }).agents('agents');
  return open.tasks.every((task) => agents.some(({ instance }) => instance === task.instance));
}

async function supervise(
  coordinator: Coordinator,
  command: string[],
  flags: RunFlags,
): Promise<number> {
  const endAfterMs = parseDuration(flags.endAfter, '--end-after');
  if (flags.output !== undefined) writeFileSync(flags.output, '');
  const isNews = newsFilter();
  let confirmed = 0;
  const hear = (incident: Incident): void => {
    // An incident that is `lost` only because its process has exited is not worth printing.
    if (incident.resolution === 'lost' || !isNews(incident)) return;
    const { kind, verdict, resolvedAt } = incident;
    if (kind === 'deadlock' && verdict === 'confirmed' && !resolvedAt) confirmed++;
    const line = `${jsonText(incident)}\n`;
    process.stderr.write(flags.json ? line : `${reportFor(process.stderr, incident)}\n\n`);
    if (flags.output !== undefined) appendFileSync(flags.output, line);
  };
  const log = followRunLog(hear);
  const child = startChild(command, environment(coordinator.url, tokenOf(flags), log.file));
  let running = true;
  let ending: Promise<void> | undefined;

  const endIfHung = async ({ id }: Incident): Promise<void> => {
    const hangs = running && (await stillHangs(coordinator, id, flags).catch(() => false));
    if (!hangs || !running || ending || child.process.pid === undefined) return;
    printWarning('ending the command, which is still deadlocked (--keep-running leaves it alone)');
    ending = endTree(child.process.pid);
  };
  coordinator.on('deadlock', (incident) => {
    if (incident.verdict !== 'confirmed' || flags.keepRunning) return;
    setTimeout(endIfHung, endAfterMs, incident).unref();
  });
  onIncident(coordinator, hear);

  const code = await child.exited;
  running = false;
  await ending;
  // A wave ends once each agent has answered or its socket has closed, so all they sent is read.
  await coordinator.check().finally(log.close);
  if (confirmed === 0) return code;
  if (!flags.json) {
    const what = confirmed === 1 ? 'a deadlock was' : `${confirmed} deadlocks were`;
    printWarning(`${what} confirmed${ending ? '' : `; the command exited with ${code}`}`);
  }
  return EXIT.finding;
}

async function run(command: string[], flags: RunFlags): Promise<void> {
  if (command[0]?.trim() === '') throw new Error('run: expected a command, got an empty word');
  const stopOtlp = await startOtlp();
  try {
    const coordinator = await createCoordinator({ port: flags.port ?? 0, token: tokenOf(flags) });
    process.exitCode = await supervise(coordinator, command, flags).finally(() =>
      coordinator.close(),
    );
  } finally {
    await stopOtlp();
  }
}

const EXIT_HELP = `
Exit codes:
  ${EXIT.finding}         a deadlock was confirmed, whatever the command's own code
  ${EXIT.failed}         it could not start; the message says why
  126, 127  the command cannot be run, or was not found
  128 + n   the command was ended by signal n
  Otherwise, the command's own.`;

export function addRun(program: Command): void {
  program
    .command('run')
    .description('run a command with its Node.js processes watched, and fail on a deadlock')
    .usage('[options] -- <command...>')
    .argument('<command...>', 'the command and its arguments')
    .passThroughOptions()
    .option('--end-after <duration>', 'end the command once a confirmed deadlock is this old', '5s')
    .option('--keep-running', 'never end the command')
    .option('--port <port>', "the coordinator's port (default: a free one)", parsePort)
    .option('--token <token>', 'require this of agents and clients (default: STILLPOINT_TOKEN)')
    .option('--output <file>', 'also save the incidents there, as JSON lines')
    .option('--json', 'print one incident a line on stderr, as JSON')
    .addHelpText('after', EXIT_HELP)
    .action(run);
}
