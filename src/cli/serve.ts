import { existsSync, readFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import type { Command } from 'commander';
import { type CoordinatorOptions, createCoordinator, type LogEntry } from '../coordinator/index.js';
import type { Incident } from '../protocol/incident.js';
import { printWarning } from '../report/emit.js';
import { messageOf } from '../util/errors.js';
import { onIncident, printIncident, printViolation, untilStopped } from './events.js';
import { exitHelp } from './exit-codes.js';
import { parseChoice, parsePort } from './flags.js';
import { startOtlp } from './otlp.js';
import type { JsonFlag } from './output.js';
import { jsonText } from './output.js';
import { tokenOf } from './remote.js';

interface ServeFlags extends JsonFlag {
  port?: number;
  host?: string;
  config?: string;
  nats?: string;
  token?: string;
  history?: string;
  tlsCert?: string;
  tlsKey?: string;
  logFormat?: string;
}

type ServeEntry =
  | LogEntry
  | { event: 'started'; url: string }
  | { event: 'stopped' }
  | ({ event: 'incident' } & Pick<Incident, 'id' | 'kind' | 'verdict' | 'services' | 'resolution'>);

function levelOf(entry: ServeEntry): string {
  if (entry.event === 'fault') return 'error';
  const raised = entry.event === 'incident' && entry.resolution === undefined;
  return raised || entry.event === 'refused' ? 'warn' : 'info';
}

/** The text log has only what a person must know. The JSON log has every event, on stderr. */
function serveLog(format: 'text' | 'json', { json }: JsonFlag): (entry: ServeEntry) => void {
  return (entry) => {
    if (format === 'json') {
      const line = jsonText({ time: new Date().toISOString(), level: levelOf(entry), ...entry });
      process.stderr.write(`${line}\n`);
    } else if (entry.event === 'started') {
      (json ? process.stderr : process.stdout).write(`Stillpoint is listening on ${entry.url}\n`);
    } else if (entry.event === 'fault') printWarning(entry.message);
    else if (entry.event === 'refused')
      printWarning(`refused ${entry.address ?? 'a connection'}: ${entry.message}`);
  };
}

/** The error leaves the value out, in case the user gave the key itself instead of a path. */
function readPem(flag: string, file: string | undefined): Buffer {
  if (file === undefined) throw new Error('expected --tls-cert and --tls-key together');
  try {
    return readFileSync(file);
  } catch (error) {
    throw new Error(`${flag}: cannot read the file (${(error as NodeJS.ErrnoException).code})`);
  }
}

function tlsOf({ tlsCert, tlsKey }: ServeFlags): CoordinatorOptions['tls'] {
  if (tlsCert === undefined && tlsKey === undefined) return undefined;
  return { cert: readPem('--tls-cert', tlsCert), key: readPem('--tls-key', tlsKey) };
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
  const format = parseChoice(flags.logFormat ?? 'text', '--log-format', ['text', 'json']);
  const log = serveLog(format, flags);
  const config = flags.config === undefined ? {} : await loadConfig(flags.config);
  const stopOtlp = await startOtlp();
  try {
    const coordinator = await createCoordinator({
      ...config,
      nats: flags.nats ?? config.nats,
      port: flags.port ?? config.port,
      host: flags.host?.trim() ?? config.host,
      token: tokenOf(flags) ?? config.token,
      history: flags.history ?? config.history,
      tls: tlsOf(flags) ?? config.tls,
      onLog: (entry) => {
        log(entry);
        config.onLog?.(entry);
      },
    }).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== 'EADDRINUSE') throw error;
      throw new Error(`${error.message}. Choose another with --port.`);
    });
    onIncident(coordinator, (incident) => {
      printIncident(incident, flags);
      const { id, kind, verdict, services, resolution } = incident;
      log({ event: 'incident', id, kind, verdict, services, resolution });
    });
    coordinator.on('violation', (violation) => printViolation(violation, flags));
    const stopped = untilStopped();
    log({ event: 'started', url: coordinator.url });
    await stopped;
    await coordinator.close();
    log({ event: 'stopped' });
  } finally {
    await stopOtlp();
  }
}

export function addServe(program: Command): void {
  program
    .command('serve')
    .description('run a coordinator, and print each incident')
    .option('--port <port>', 'the port to listen on; 0 picks a free one (default: 7450)', parsePort)
    .option(
      '--host <host>',
      'the address to listen on; any but loopback needs a token (default: 127.0.0.1)',
    )
    .option('--nats <url>', 'lead or stand by in a fleet, such as nats://127.0.0.1:4222/shop')
    .option('--config <file>', "a module whose default export is createCoordinator's options")
    .option('--token <token>', 'require this of agents and clients (default: STILLPOINT_TOKEN)')
    .option('--tls-cert <file>', 'serve https with this PEM certificate')
    .option('--tls-key <file>', "the certificate's PEM key")
    .option('--history <file>', 'keep the incidents in this file, across restarts')
    .option('--log-format <format>', 'text, or json for one event a line on stderr (default: text)')
    .option('--json', 'print one incident a line, as JSON')
    .addHelpText('after', exitHelp('stopped by SIGINT or SIGTERM'))
    .action(serve);
}
