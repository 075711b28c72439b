import { LOCK_KEY, QUEUE_KEY } from '../../protocol/entries.js';
import { shorten } from '../../protocol/limits.js';
import { getOrCreate } from '../../util/collections.js';
import { digest } from '../../util/digest.js';
import type { SharedLock } from '../api/option-types.js';
import type { Ledger } from './ledger.js';
import type { RelevantFilter } from './records.js';
import { ResourceRecord } from './records.js';

/**
 * The local stand-in for a lock in a server. It has no slots here, so it is contended for as long as
 * anyone waits, and is forgotten with its last waiter. Its id comes from its holders, so it
 * becomes another resource when they change.
 */
export function sharedLockIn(
  ledger: Ledger,
  { name, kind, heldBy, servedBy, doubt, note, verify }: SharedLock,
  relevant: RelevantFilter | undefined,
): ResourceRecord {
  const keys = servedBy
    ? [QUEUE_KEY + shorten(servedBy.key)]
    : [...new Set(heldBy)].map((key) => LOCK_KEY + key);
  const consumers = servedBy?.consumers;
  const id = `shared:${digest([...keys, `${kind} ${name} ${doubt} ${consumers}`])}`;
  const lock = getOrCreate(
    ledger.sharedLocks,
    id,
    () => new ResourceRecord(ledger, { name, kind, capacity: 0, relevant }, id),
  );
  return Object.assign(lock, { heldBy: keys, consumers, inference: doubt, note, verify });
}
