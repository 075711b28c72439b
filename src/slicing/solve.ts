import type { Expected } from '../protocol/slices.js';
import type { InTransit, Missing, SnapshotSettings } from '../protocol/snapshot.js';
import { sumOf } from '../util/collections.js';
import { earliestCut, isInTransit, isOrphan, latestCut } from './cuts.js';
import { CallMatcher } from './match-calls.js';
import { LaneMatcher, type Version } from './match-lanes.js';
import {
  type Cut,
  endsOf,
  type Gap,
  isIn,
  type Matching,
  type Message,
  NEVER,
  type Slice,
} from './slice.js';

/**
 * The versions of Kshemkalyani and Wu (2007) are settings of one solver: 1, 2 and 2.A are `version`,
 * 2.B is 2.A with `cut: 'earliest'`, and 2.C is 2.A with `phases: 2`.
 */
export interface SolveOptions extends SnapshotSettings {
  version?: Version | undefined;
}

interface Solution {
  cut: Cut;
  messages: Message[];
  inTransit: Message[];
  /** What cannot be known at this cut. */
  gaps: Gap[];
  /** Two phases were not enough for these channels. */
  needsThirdWave: boolean;
}

export const ORPHAN = 'a message was received that was not seen to be sent';

function emptyMatching(): Matching {
  return { messages: [], gaps: [], unclaimed: [], unmatched: false };
}

export function match(slices: readonly Slice[], options: SolveOptions): Matching {
  const matching = emptyMatching();
  const ends = endsOf(slices);
  new CallMatcher(slices, matching, options.outside ?? []).match(ends);
  for (const lane of LaneMatcher.all(slices, ends, matching, options.phases === 2).values()) {
    lane.match(options.version ?? 'auto');
  }
  return matching;
}

/** Finds a consistent cut between the first two waves, and the messages that cross it. */
export function solve(slices: readonly Slice[], options: SolveOptions = {}): Solution {
  const { messages, gaps, unclaimed, unmatched } = match(slices, options);
  const twoPhase = options.phases === 2;
  const limit = slices.map((slice) => slice.cutA);
  const latest = latestCut(slices, messages, limit);
  const required = unclaimed
    .filter(({ agent, sentAt }) => isIn(latest, agent, sentAt))
    .map(({ agent, sentAt }) => ({ from: agent, sentAt }));
  const cut = options.cut === 'earliest' ? earliestCut(slices, messages, required) : latest;

  const standing = gaps.filter(
    (gap) => (!twoPhase || gap.about === 'states') && (gap.at?.(cut) ?? true),
  );
  const gap = ({ channel }: Message, reason: string): number =>
    standing.push({ name: channel, reason, about: 'states', passing: true });
  const inTransit: Message[] = [];
  for (const message of messages) {
    const { from, to, sentAt, receivedAt, name } = message;
    // The theory rules both out, so an adapter has missed an event.
    if (isOrphan(cut, message) || (!twoPhase && sentAt === NEVER && isIn(limit, to, receivedAt))) {
      gap(message, `${ORPHAN} (${name})`);
    }
    if (twoPhase || message.unlisted || !isInTransit(cut, message)) continue;
    inTransit.push(message);
    if (!message.payload && (slices[from]?.captures || slices[to]?.captures)) {
      gap(message, `a payload could not be captured (${name})`);
    }
  }
  return { cut, messages, inTransit, gaps: standing, needsThirdWave: twoPhase && unmatched };
}

/** After the second wave: what was sent by then and has not been seen to arrive. */
export function expectedAfter(slices: readonly Slice[]): Expected {
  const ends = endsOf(slices);
  const serves = new Map(
    ends.filter(({ note }) => note.role === 'serve').map((e) => [e.note.id, e]),
  );
  const expected: Expected = { requests: [], replies: [], lanes: [] };
  // Only an agent can await a request, and calls to anyone else may be many.
  const addresses = new Set(slices.flatMap((slice) => slice.addresses));
  for (const { note, receivedAt, failedAt } of ends) {
    const { role, id, address, stage } = note;
    if (role !== 'call' || id === undefined || receivedAt !== NEVER) continue;
    const serve = serves.get(id);
    if (serve ? serve.sentAt !== NEVER : stage === 'answered') {
      if (failedAt === NEVER) expected.replies.push(id);
    } else if (
      address !== undefined &&
      addresses.has(address) &&
      (serve?.receivedAt ?? NEVER) === NEVER
    ) {
      expected.requests.push({ id, address });
    }
  }
  for (const [lane, matcher] of LaneMatcher.all(slices, ends, emptyMatching(), false)) {
    const sender = matcher.fifo?.sender;
    const sent = sumOf(matcher.sends, ({ sentAt }) => Number(sentAt >= 0 && sentAt !== NEVER));
    if (sender) expected.lanes.push({ lane, received: sender.sent + sent });
  }
  return expected;
}

export function describeInTransit(slices: readonly Slice[], message: Message): InTransit {
  const { kind, channel, name, payload, time } = message;
  return {
    from: slices[message.from]?.service ?? null,
    to: slices[message.to]?.service ?? null,
    kind,
    channel,
    name,
    ...(payload?.value !== undefined && { payload: payload.value }),
    ...(time !== undefined && { time }),
  };
}

const MISSING_MAX = 100;

export function describeGaps(gaps: readonly Gap[]): Missing[] {
  const distinct = new Map(gaps.map(({ name, reason }) => [`${name} ${reason}`, { name, reason }]));
  return [...distinct.values()].slice(0, MISSING_MAX).map((gap) => ({ kind: 'channel', ...gap }));
}
