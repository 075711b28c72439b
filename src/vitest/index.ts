import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { formatIncident } from '../report/text.js';
import { Arguments } from '../util/arguments.js';
import { trim } from '../util/collections.js';

/** An agent, a coordinator, or a connection to one. */
interface Source {
  on(event: 'deadlock', listener: (incident: Incident) => void): unknown;
  off(event: 'deadlock', listener: (incident: Incident) => void): unknown;
}

interface TestContext {
  signal: AbortSignal;
  task: { result?: { state: string } | undefined };
}

export interface FailOnDeadlockOptions {
  /** The weakest verdict that fails a test. Default: `suspected`. */
  verdict?: 'confirmed' | 'suspected' | undefined;
}

/**
 * Vitest gives up on a test, and runs its clean-up, when the test's signal aborts. It keeps the
 * controller to itself, so the signal is made to look aborted until the result is called.
 */
function abort(signal: AbortSignal, reason: Error): () => void {
  const state = { aborted: true, reason };
  for (const [key, value] of Object.entries(state)) {
    Reflect.defineProperty(signal, key, { value, configurable: true });
  }
  signal.dispatchEvent(new Event('abort'));
  return () => {
    for (const key of Object.keys(state)) Reflect.deleteProperty(signal, key);
  };
}

/**
 * Makes a `beforeEach` hook that fails a test with the report as soon as a deadlock is found.
 *
 * @example
 * beforeEach(failOnDeadlock(agent));
 */
export function failOnDeadlock(
  source: Source,
  options: FailOnDeadlockOptions = {},
): (context: TestContext) => () => void {
  const check = new Arguments('failOnDeadlock');
  const listens = typeof source?.on === 'function' && typeof source.off === 'function';
  check.expect(listens, 'an agent or a coordinator', source);
  check.options(options, ['verdict']);
  const { verdict = 'suspected' } = options;
  check.oneOf('verdict', verdict, ['confirmed', 'suspected']);
  // A suspicion that is confirmed later must not fail whichever test runs by then.
  const blamed = new Set<string>();

  // Vitest reads the parameter's source, and with fixtures accepts only a destructuring pattern.
  return ({ signal, task }) => {
    let failure: { error: Error; restore: () => void } | undefined;
    const earlier = new Set(blamed);
    function listener(incident: Incident): void {
      if (earlier.has(incident.id)) return;
      if (verdict === 'confirmed' && incident.verdict !== 'confirmed') return;
      trim(blamed.add(incident.id), LIMITS.resolvedIncidents);
      if (failure) return;
      const error = new Error(formatIncident(incident));
      // Our frames would only distract from the lines in the report.
      error.stack = `Error: ${error.message}`;
      failure = { error, restore: abort(signal, error) };
    }
    source.on('deadlock', listener);
    return () => {
      source.off('deadlock', listener);
      failure?.restore();
      // It came before or after the test's body, when nothing listened to the signal.
      if (failure && task.result?.state !== 'fail') throw failure.error;
    };
  };
}
