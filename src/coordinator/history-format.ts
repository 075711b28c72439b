import type { Incident } from '../protocol/incident.js';
import { decode, incidentSchema } from '../protocol/schemas.js';
import { MemoryHistory } from './history.js';

const FORMAT = 1;
const HEADER_PATTERN = /^\{"stillpoint":"history","format":(\d+)\}\r?\n/;

/** The first line of a history file. Each later line is an incident, as it stood after a change. */
export const HEADER = `{"stillpoint":"history","format":${FORMAT}}\n`;

export function isHistory(text: string): boolean {
  return HEADER_PATTERN.test(text);
}

export function lineOf(incident: Incident): string {
  return `${JSON.stringify(incident)}\n`;
}

/** `damaged` has the numbers of the lines that could not be read, as after a kill in mid-write. */
export function parseHistory(text: string): { history: MemoryHistory; damaged: number[] } {
  const history = new MemoryHistory();
  const damaged: number[] = [];
  if (HEADER.startsWith(text)) return { history, damaged };
  const format = HEADER_PATTERN.exec(text)?.[1];
  if (format === undefined) throw new Error('it is not a history file');
  if (Number(format) > FORMAT) {
    throw new Error(
      `it has format ${format}, and this version reads format ${FORMAT}. Update stillpoint.`,
    );
  }
  for (const [index, line] of text.split('\n').entries()) {
    if (index === 0 || line.trim() === '') continue;
    try {
      history.record(decode(incidentSchema, line));
    } catch {
      damaged.push(index + 1);
    }
  }
  return { history, damaged };
}
