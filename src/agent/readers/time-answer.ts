/** What an agent says of its messages, when it is asked whether virtual time is past some value. */

import { shorten } from '../../protocol/limits.js';
import type { Tally, TimeAnswer } from '../../protocol/state.js';
import { membersOf } from '../ledger/few.js';
import { textOf } from '../ledger/labels.js';
import type { Ledger } from '../ledger/ledger.js';
import type { TaskRecord, WaitRecord } from '../ledger/records.js';

const NAMES_MAX = 5;

function* carriers(ledger: Ledger): Iterable<TaskRecord | WaitRecord> {
  yield* ledger.looseWaits;
  for (const task of ledger.tasks) {
    yield task;
    if (task.waits) yield* membersOf(task.waits);
  }
  yield* ledger.abandoned.list();
}

function tallies(ledger: Ledger, past: number): Tally[] {
  return [...ledger.stampedChannels].map((channel) => channel.tallyUpTo(past));
}

/** How many calls and handlers have ended that had no stamp, or one of `past` or less. */
function endedUpTo({ ended }: Ledger, past: number): number {
  return ended.unstamped.received + ended.upTo(past).received;
}

/** Changes whenever something that held virtual time back may have gone. */
export function timeSignature(ledger: Ledger, past: number): string {
  return JSON.stringify([tallies(ledger, past), endedUpTo(ledger, past)]);
}

export function messagesAnswer(ledger: Ledger, past: number): Omit<TimeAnswer, 'kind' | 'past'> {
  const open = ledger.overflowed ? ['tasks that were too many to track'] : [];
  for (const carrier of carriers(ledger)) {
    const carried = carrier.carried();
    if (!carried) continue;
    const { name, time, state } = carried;
    if (time === undefined || time <= past) {
      const stamp = time === undefined ? 'with no time' : `for time ${time}`;
      if (open.push(shorten(`${textOf(name)} ${state} ${stamp}`)) === NAMES_MAX) break;
    }
  }
  const floors = [ledger.ended, ...[...ledger.stampedChannels].map((of) => of.stamps)]
    .map(({ floor }) => floor)
    .filter((floor) => floor !== undefined);
  return {
    tallies: tallies(ledger, past),
    floor: floors.length > 0 ? Math.max(...floors) : undefined,
    open,
    ended: endedUpTo(ledger, past),
    unstamped: [...ledger.unstamped.values()].map((tally) => ({ ...tally })),
  };
}
