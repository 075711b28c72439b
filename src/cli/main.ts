#!/usr/bin/env node
import { Command } from 'commander';
import { createCoordinator } from '../coordinator/index.js';
import { printWarning } from '../report/emit.js';
import { formatIncident } from '../report/text.js';

async function serve(options: { port: string; host: string }): Promise<void> {
  const coordinator = await createCoordinator({
    port: options.port.trim() === '' ? Number.NaN : Number(options.port),
    host: options.host,
    token: process.env.STILLPOINT_TOKEN?.trim() || undefined,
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
  .option('--port <port>', 'the port to listen on; 0 picks a free one', '7450')
  .option('--host <host>', 'the address to listen on', '127.0.0.1')
  .action(serve);
program.parseAsync().catch((error: Error) => {
  printWarning(error.message);
  process.exitCode = 1;
});
