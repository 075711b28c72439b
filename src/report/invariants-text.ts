import type { InvariantStatus } from '../protocol/invariant.js';
import { plain } from './terminal.js';

const STATES: Record<InvariantStatus['state'], string> = {
  holds: 'holds',
  violated: 'is violated',
  unknown: 'is not being tested',
  threw: 'has a test that fails',
};

function linesOf({ name, state, since, reasons, lastTest, lastError }: InvariantStatus): string[] {
  const outcome = lastTest?.held ? 'held' : 'was violated';
  return [
    `Invariant "${name}" ${STATES[state]}, since ${since}`,
    lastTest ? `  Last tested at ${lastTest.at}, when it ${outcome}.` : '  Never tested.',
    ...(lastError ? [`  Last error, at ${lastError.at}: ${lastError.message}`] : []),
    ...reasons.map((reason) => `  - ${reason}`),
  ];
}

/** Each invariant with its last test, and what stands in the way of the next. */
export function formatInvariants(invariants: InvariantStatus[]): string {
  return invariants.map((status) => linesOf(status).map(plain).join('\n')).join('\n\n');
}
