import { closeSync, fstatSync, mkdtempSync, openSync, readSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Incident } from '../protocol/incident.js';
import { decode, incidentSchema } from '../protocol/schemas.js';
import { printWarning } from '../report/emit.js';
import { messageOf } from '../util/errors.js';

const POLL_MS = 250;

/** Follows the file that run-hook.ts appends to. Closing reads the rest, and removes it. */
export function followRunLog(hear: (incident: Incident) => void): { file: string; close(): void } {
  const folder = mkdtempSync(join(tmpdir(), 'stillpoint-'));
  const file = join(folder, 'incidents.jsonl');
  const descriptor = openSync(file, 'a+');
  let offset = 0;
  const read = (): void => {
    const bytes = Buffer.alloc(Math.max(0, fstatSync(descriptor).size - offset));
    readSync(descriptor, bytes, 0, bytes.length, offset);
    const whole = bytes.lastIndexOf('\n') + 1;
    offset += whole;
    for (const line of bytes.toString('utf8', 0, whole).split('\n').filter(Boolean)) {
      try {
        hear(decode(incidentSchema, line));
      } catch (error) {
        printWarning(`an incident could not be reported (${messageOf(error)})`);
      }
    }
  };
  const timer = setInterval(read, POLL_MS).unref();
  return {
    file,
    close: () => {
      clearInterval(timer);
      read();
      closeSync(descriptor);
      rmSync(folder, { recursive: true, force: true });
    },
  };
}
