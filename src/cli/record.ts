import { access, constants, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { Command } from 'commander';
import { formatRecording } from '../report/recording-text.js';
import { DURATION_MAX_MS } from '../slicing/settings.js';
import { DELAY_MAX_MS } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import { badSetting, parseDuration } from '../util/settings.js';
import { EXIT, exitHelp } from './exit-codes.js';
import { commaList } from './flags.js';
import { jsonText, print, printJson, withProgress } from './output.js';
import { Remote, type RemoteFlags, remoteCommand } from './remote.js';

interface RecordFlags extends RemoteFlags {
  duration: string;
  output?: string;
  outside?: string[];
  timeout: string;
}

/** Fails before the recording rather than after it, and leaves an earlier file as it is. */
async function checkWritable(file: string): Promise<void> {
  if (file === '') throw new Error('expected the name of a file');
  const found = await stat(file).catch(() => undefined);
  if (found?.isDirectory()) throw new Error('expected a file, got a folder');
  await access(found ? file : dirname(file), constants.W_OK);
}

function cannotWrite(error: unknown): never {
  throw new Error(`cannot write --output (${messageOf(error)})`);
}

async function record(flags: RecordFlags): Promise<void> {
  const { output, outside } = flags;
  const durationMs = parseDuration(flags.duration, '--duration');
  if (durationMs > DURATION_MAX_MS) {
    throw badSetting('--duration', `at most ${DURATION_MAX_MS / 60_000}m`, flags.duration);
  }
  const limitMs = Math.min(durationMs + parseDuration(flags.timeout, '--timeout'), DELAY_MAX_MS);
  if (output !== undefined) await checkWritable(output).catch(cannotWrite);
  const recording = await new Remote(flags).use((connection) =>
    withProgress('the recording', (onProgress) =>
      connection.record({ durationMs, outside, signal: AbortSignal.timeout(limitMs), onProgress }),
    ),
  );
  if (output !== undefined) await writeFile(output, `${jsonText(recording)}\n`).catch(cannotWrite);
  if (recording.missing.length > 0) process.exitCode = EXIT.finding;
  if (flags.json) printJson(recording);
  else print(formatRecording(recording));
}

export function addRecord(program: Command): void {
  remoteCommand(program, 'record')
    .description('record variables and messages for a while, to ask about afterwards')
    .requiredOption('--duration <duration>', 'how long to record, such as 5s; at most 10m')
    .option('--output <file>', 'save the recording as JSON, which "stillpoint show" opens')
    .option('--outside <labels>', 'calls whose label contains one leave the system', commaList)
    .option('--timeout <duration>', 'give up this long after it should have ended', '30s')
    .option('--json', 'print the recording as JSON, in place of a summary')
    .addHelpText('after', exitHelp('the recording is complete', 'something is missing from it'))
    .action(record);
}
