#!/usr/bin/env node
import { Command } from 'commander';
import { printWarning } from '../report/emit.js';
import { messageOf } from '../util/errors.js';
import { addDrained } from './drained.js';
import { addDump } from './dump.js';
import { EXIT } from './exit-codes.js';
import { addRecord } from './record.js';
import { addRun } from './run.js';
import { addServe } from './serve.js';
import { addShow } from './show.js';
import { addSnapshot } from './snapshot.js';
import { addStatus } from './status.js';
import { addWatch } from './watch.js';

const { version } = require('../../../package.json') as { version: string };

// A reader that has gone, such as `head`, is not a failure, and must not change the exit code.
process.stderr.on('error', () => undefined);
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return;
  printWarning(`cannot write the output (${error.message})`);
  process.exit(EXIT.failed);
});

const program = new Command('stillpoint')
  .description('Finds deadlocks in and across Node.js services.')
  .version(version)
  .enablePositionalOptions()
  .showHelpAfterError('(add --help for usage)');
const commands = [
  addServe,
  addRun,
  addStatus,
  addWatch,
  addDump,
  addDrained,
  addSnapshot,
  addRecord,
  addShow,
];
for (const add of commands) add(program);

program.parseAsync().catch((error: unknown) => {
  printWarning(messageOf(error));
  // A config module may have left timers or sockets behind.
  process.stderr.write('', () => process.exit(EXIT.failed));
});
