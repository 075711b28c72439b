import { ignore } from '../../util/errors.js';
import { holdHandle } from '../api/handle.js';
import type { Hold } from '../api/handle-types.js';
import type { CapturedStack } from '../evidence/sites.js';
import { HoldRecord, type WaitRecord } from '../ledger/records.js';
import { storage } from './context.js';

export class TrackedHold extends HoldRecord implements Hold {
  /** The wait that took it, and that wait's stacks, which the wait forgets when it ends. */
  takenBy: WaitRecord | undefined = undefined;
  stacks: CapturedStack[] | undefined = undefined;
  onRelease: (() => void) | undefined = undefined;
  private made: Hold | undefined = undefined;

  get handle(): Hold {
    this.made ??= holdHandle(this);
    return this.made;
  }

  get own(): boolean {
    return this.task !== undefined && this.task === storage.getStore()?.task;
  }

  attributeTo(wait: WaitRecord & Pick<TrackedHold, 'stacks'>): void {
    this.takenBy = wait;
    this.stacks = wait.stacks;
  }

  override release(): void {
    super.release();
    this.onRelease?.();
    this.takenBy = this.stacks = this.onRelease = undefined;
  }
}

/** What a wait gives when no request stands, because it has ended or its queue was cleared. */
export const NO_HOLD: Hold = {
  weight: 0,
  own: false,
  release: ignore,
  use: () => ignore,
  claim: ignore,
};
