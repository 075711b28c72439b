import type { Incident } from '../protocol/incident.js';
import { printWarning } from '../report/emit.js';
import { plain } from '../report/terminal.js';
import { formatIncident } from '../report/text.js';

export interface JsonFlag {
  json?: boolean;
}

const PROGRESS_FIRST_MS = 1000;
const PROGRESS_EVERY_MS = 5000;
const REASONS_SHOWN = 5;

export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** JSON.stringify leaves C1 controls and bidi marks raw. `plain` spells them as JSON escapes. */
export function jsonText(value: unknown, indent = 0): string {
  return JSON.stringify(value, null, indent).split('\n').map(plain).join('\n');
}

export function printJson(value: unknown): void {
  print(jsonText(value, 2));
}

/** The report, with a coloured headline if `stream` is a terminal that wants one. */
export function reportFor(stream: NodeJS.WriteStream, incident: Incident): string {
  const report = formatIncident(incident);
  if (!stream.isTTY || process.env.NO_COLOR || !stream.hasColors()) return report;
  const colour = incident.resolvedAt ? 32 : incident.verdict === 'confirmed' ? 31 : 33;
  return report.replace(/.*/, (headline) => `\u001b[1;${colour}m${headline}\u001b[0m`);
}

/** Waits, and says on stderr what for if that takes long. */
export async function withProgress<T>(
  what: string,
  wait: (onProgress: (reasons: string[]) => void) => Promise<T>,
): Promise<T> {
  const startedAt = performance.now();
  let reasons: string[] = [];
  const tell = (): void => {
    const seconds = Math.round((performance.now() - startedAt) / 1000);
    const shown = reasons.slice(0, REASONS_SHOWN);
    if (reasons.length > shown.length) shown.push(`and ${reasons.length - shown.length} more`);
    printWarning(
      `waiting for ${what} (${seconds} s)${shown.length ? ': ' : ''}${shown.join('; ')}`,
    );
    timer = setTimeout(tell, PROGRESS_EVERY_MS);
  };
  let timer = setTimeout(tell, PROGRESS_FIRST_MS);
  try {
    return await wait((latest) => {
      reasons = latest;
    });
  } finally {
    clearTimeout(timer);
  }
}
