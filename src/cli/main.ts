#!/usr/bin/env node
import { pathToFileURL } from 'node:url';
import { Command } from 'commander';
import { type CoordinatorOptions, createCoordinator } from '../coordinator/index.js';
import { printWarning } from '../report/emit.js';
import { formatIncident } from '../report/text.js';

async function loadConfig(file: string): Promise<CoordinatorOptions> {
  const config: unknown = (await import(pathToFileURL(file).href)).default;
  if (typeof config === 'object' && config !== null) return config;
  throw new TypeError(
    `${file}: expected a default export such as { predicates: { name: predicate } }`,
  );
}

async function serve(options: { port?: string; host?: string; config?: string }): Promise<void> {
  const config = options.config === undefined ? {} : await loadConfig(options.config);
  const coordinator = await createCoordinator({
    ...config,
    port: options.port === undefined ? config.port : Number(options.port.trim() || Number.NaN),
    host: options.host ?? config.host,
    token: process.env.STILLPOINT_TOKEN?.trim() || config.token,
  });
  for (const event of ['deadlock', 'leak', 'stall', 'resolved'] as const) {
    coordinator.on(event, (incident) => console.log('\n%s', formatIncident(incident)));
  }
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => coordinator.close());
  console.log(`Stillpoint is listening on ${coordinator.url}`);
}

const program = new Command('stillpoint').description(
  'Finds deadlocks in and across Node.js services.',
);
program
  .command('serve')
  .description('run a coordinator, and print each incident')
  .option('--port <port>', 'the port to listen on; 0 picks a free one (default: 7450)')
  .option('--host <host>', 'the address to listen on (default: 127.0.0.1)')
  .option('--config <file>', "a module whose default export is createCoordinator's options")
  .action(serve);
program.parseAsync().catch((error: Error) => {
  printWarning(error.message);
  process.exitCode = 1;
});
