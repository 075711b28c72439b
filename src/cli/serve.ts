import { existsSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import type { Command } from 'commander';
import { type CoordinatorOptions, createCoordinator } from '../coordinator/index.js';
import { messageOf } from '../util/errors.js';
import { onIncident, printIncident, printViolation, untilStopped } from './events.js';
import { exitHelp } from './exit-codes.js';
import { parsePort } from './flags.js';
import { startOtlp } from './otlp.js';
import type { JsonFlag } from './output.js';
import { tokenOf } from './remote.js';

interface ServeFlags extends JsonFlag {
  port?: number;
  host?: string;
  config?: string;
  token?: string;
}

async function loadConfig(file: string): Promise<CoordinatorOptions> {
  if (!existsSync(file)) throw new Error(`${file}: no such file`);
  const module = await import(pathToFileURL(file).href).catch((error: unknown) => {
    throw new Error(`${file}: ${messageOf(error)}`);
  });
  if (typeof module.default === 'object' && module.default !== null) return module.default;
  throw new TypeError(
    `${file}: expected a default export such as { predicates: { name: predicate } }`,
  );
}

async function serve(flags: ServeFlags): Promise<void> {
  const config = flags.config === undefined ? {} : await loadConfig(flags.config);
  const stopOtlp = await startOtlp();
  try {
    const coordinator = await createCoordinator({
      ...config,
      port: flags.port ?? config.port,
      host: flags.host?.trim() ?? config.host,
      token: tokenOf(flags) ?? config.token,
    }).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== 'EADDRINUSE') throw error;
      throw new Error(`${error.message}. Choose another with --port.`);
    });
    onIncident(coordinator, (incident) => printIncident(incident, flags));
    coordinator.on('violation', (violation) => printViolation(violation, flags));
    const stopped = untilStopped();
    const notes = flags.json ? process.stderr : process.stdout;
    notes.write(`Stillpoint is listening on ${coordinator.url}\n`);
    await stopped;
    await coordinator.close();
  } finally {
    await stopOtlp();
  }
}

export function addServe(program: Command): void {
  program
    .command('serve')
    .description('run a coordinator, and print each incident')
    .option('--port <port>', 'the port to listen on; 0 picks a free one (default: 7450)', parsePort)
    .option('--host <host>', 'the address to listen on (default: 127.0.0.1)')
    .option('--config <file>', "a module whose default export is createCoordinator's options")
    .option('--token <token>', 'require this of agents and clients (default: STILLPOINT_TOKEN)')
    .option('--json', 'print one incident a line, as JSON')
    .addHelpText('after', exitHelp('stopped by SIGINT or SIGTERM'))
    .action(serve);
}
