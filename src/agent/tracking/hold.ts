import type { Hold } from '../api/adapter-api.js';
import type { Trace } from '../evidence/sites.js';
import { HoldRecord } from '../ledger/resource.js';
import { contextIn } from './context.js';
import type { TrackedWait } from './wait.js';

export class TrackedHold extends HoldRecord implements Hold {
  /** The wait that took it, and that wait's origins, which the wait forgets when it ends. */
  takenBy: TrackedWait | undefined = undefined;
  origins: Trace[] | undefined = undefined;
  onRelease: (() => void) | undefined = undefined;

  get own(): boolean {
    return this.task !== undefined && this.task === contextIn(this.resource.ledger)?.task;
  }

  attributeTo(wait: TrackedWait): void {
    this.takenBy = wait;
    this.origins = wait.origins;
  }

  override release(): void {
    super.release();
    this.onRelease?.();
    this.takenBy = this.origins = this.onRelease = undefined;
  }
}

const nothing = (): void => undefined;

/** What a wait gives when no request stands, because it has ended or its line was cleared. */
export const NO_HOLD: Hold = {
  weight: 0,
  own: false,
  release: nothing,
  use: () => nothing,
  claim: nothing,
};
