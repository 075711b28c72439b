import type { Consent } from '../../protocol/entries.js';
import type { Incident } from '../../protocol/incident.js';
import type { Notice } from '../../protocol/messages.js';
import { formatIncident } from '../../report/text.js';
import type { Ledger } from '../ledger/ledger.js';
import { TrackedWait } from './wait.js';

/**
 * What a wait fails with when it is chosen to break a deadlock. Its message is the report.
 *
 * @example
 * try { await checkout(); } catch (error) { if (error instanceof DeadlockError) await checkout(); }
 */
export class DeadlockError extends Error {
  override readonly name = 'DeadlockError';
  readonly code = 'STILLPOINT_DEADLOCK';

  constructor(readonly incident: Incident) {
    super(formatIncident(incident));
  }
}

/** Fails the wait that a coordinator chose, if it is still pending and this agent consents. */
export function breakVictim(ledger: Ledger, { incident, victim }: Notice, consent: Consent): void {
  if (victim === undefined || (consent !== 'suspected' && consent !== incident.verdict)) return;
  const [wait] = ledger.waitsWith([victim]);
  // One that has been granted since has nothing in its way.
  const isBlocked = wait?.target.kind === 'slot' || wait?.target.kind === 'call';
  if (isBlocked && wait instanceof TrackedWait) wait.break(new DeadlockError(incident));
}
