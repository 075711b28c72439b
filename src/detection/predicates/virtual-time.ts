import type { Condition, TimeAnswer } from '../../protocol/state.js';
import { groupBy, sumOf } from '../../util/collections.js';
import type { Roster } from '../waves/roster.js';
import { absentees, among, type Heard, imbalances, type Judge, type Judgement } from './judges.js';
import type { VirtualTime } from './predicate.js';
import { queueReasons } from './termination.js';

/** A clock that went back and forward again between two looks makes its agent request nothing. */
const RECHECK_MS = 250;

/** The part of an answer that must not change. Messages for a later time may come and go. */
function stateOf({ past, tallies, floor, open, ended, unstamped, queues }: TimeAnswer): string {
  const watched = queues?.map(({ key, consumers }) => [key, consumers]);
  return JSON.stringify([past, tallies, floor, open, ended, unstamped, watched]);
}

/**
 * Every clock is past k, and every message that is stamped k or less, or not at all, has been handled.
 * Tallies only grow, so equal ones have not changed. A clock goes back only on a receipt, so its flag
 * has not either.
 */
export class TimeJudge implements Judge<TimeAnswer> {
  condition: Extract<Condition, { kind: 'time' }>;
  /** The agents' states in the last evaluation, if that found nothing in the way. */
  #quiet: string | undefined;
  #farewellsVersion: number;

  constructor(
    { clock, past, services }: VirtualTime,
    private readonly roster: Roster,
  ) {
    this.condition = { kind: 'time', clock, past, services: services && [...services] };
    this.#farewellsVersion = roster.farewellsVersion;
  }

  judge(first: Heard<TimeAnswer>[], all: Heard<TimeAnswer>[]): Judgement {
    const { services, past, clock } = this.condition;
    const earlier = this.#quiet;
    this.#quiet = undefined;
    const someoneLeft = this.#farewellsVersion !== this.roster.farewellsVersion;
    this.#farewellsVersion = this.roster.farewellsVersion;
    const absent = absentees(this.roster, services, all);
    if (absent.length > 0) return { reasons: absent, recheckInMs: RECHECK_MS };
    // Final counts that came during the waves may be newer than the answers, or repeat one of them.
    if (someoneLeft)
      return { reasons: ['an agent with a counted channel has just left'], again: true };
    const second = all.filter(among(services));
    const floor = second.reduce((max, { answer }) => Math.max(max, answer.floor ?? max), past);
    if (floor > past) {
      // To be past a later time is to be past this one.
      this.condition = { ...this.condition, past: floor };
      return { reasons: ['older stamps have been merged'], again: true };
    }

    const before = new Map(first.map(({ instance, answer }) => [instance, answer]));
    const reasons = second.flatMap(({ instance, service, answer }) => {
      const open = (answer.open ?? []).map((words) => `${service} has ${words}`);
      if (answer.past === false) return [`the clock of ${service} is not past ${past}`, ...open];
      const was = before.get(instance);
      const settled = was !== undefined && stateOf(was) === stateOf(answer);
      return settled || open.length > 0 ? open : `${service} has not settled`;
    });
    if (!second.some(({ answer }) => answer.past)) reasons.push(`no "${clock}" is past ${past}`);
    // The broker is trusted over our counts, which a retry, a purge or an expiry would spoil for good.
    // It does not show the times of its messages, so its queue must be empty.
    const queues = second.flatMap(({ answer }) => answer.queues ?? []);
    const brokered = new Set(queues.map(({ channel }) => channel));
    reasons.push(
      ...this.#stampedReasons(second, brokered),
      ...this.#unstampedReasons(before, second, all, brokered),
    );
    // An agent whose clock is not yet past the time does not ask its broker.
    if (!second.some(({ answer }) => answer.ruledOut))
      reasons.push(...queueReasons(this.roster, services, all));
    if (reasons.length > 0 || queues.length === 0) return { reasons, recheckInMs: RECHECK_MS };

    // One agent's probe may come after another's last reading, so only the next evaluation can vouch for it.
    this.#quiet = second
      .map(({ instance, answer }) => `${instance} ${stateOf(answer)}`)
      .sort()
      .join();
    if (this.#quiet === earlier) return { reasons };
    return { reasons: ['the queues have only just been counted'], again: true };
  }

  #stampedReasons(second: Heard<TimeAnswer>[], brokered: Set<string | undefined>): string[] {
    const tallies = second.flatMap(({ answer }) => answer.tallies);
    // A counted channel may share its name with a queued one, and no broker speaks for it.
    const counted = second
      .flatMap(({ answer }) => answer.unstamped ?? [])
      .filter(({ queued }) => !queued);
    const isCounted = (name: string): boolean => counted.some(({ channel }) => channel === name);
    return [
      ...imbalances(
        this.roster,
        tallies.filter(({ channel }) => !brokered.has(channel) || isCounted(channel)),
      ),
      ...[...new Set(tallies.map(({ channel }) => channel))]
        .filter((channel) => this.roster.farewells.has(channel))
        .map((channel) => `an agent of channel "${channel}" has left`),
    ];
  }

  /** A message may be for any agent, so these counts are taken over all of them. */
  #unstampedReasons(
    before: Map<string, TimeAnswer>,
    second: Heard<TimeAnswer>[],
    all: Heard<TimeAnswer>[],
    brokered: Set<string | undefined>,
  ): string[] {
    const channels = new Set(
      second
        .flatMap(({ answer }) => answer.unstamped ?? [])
        .filter(({ channel, queued }) => !queued || !brokered.has(channel))
        .map(({ channel }) => channel),
    );
    if (channels.size === 0) return [];
    const ours = (answer: TimeAnswer | undefined): NonNullable<TimeAnswer['unstamped']> =>
      answer?.unstamped?.filter(({ channel }) => channels.has(channel)) ?? [];
    const moving = all.filter(
      ({ instance, answer }) =>
        JSON.stringify(ours(before.get(instance))) !== JSON.stringify(ours(answer)),
    );
    const tallies = groupBy(
      all.flatMap(({ answer }) => ours(answer)),
      ({ channel }) => channel,
    );
    return [
      ...absentees(this.roster, undefined, all),
      ...moving.map(({ service }) => `${service} has not settled`),
      ...[...tallies].flatMap(([channel, list]) => {
        const counts = [...list, this.roster.farewells.get(channel) ?? { sent: 0, received: 0 }];
        const [sent, handled] = [sumOf(counts, (t) => t.sent), sumOf(counts, (t) => t.received)];
        if (sent === handled || (sent < handled && list.some(({ queued }) => queued))) return [];
        return `channel "${channel}" has messages with no time: ${sent} sent and ${handled} handled`;
      }),
    ];
  }
}
