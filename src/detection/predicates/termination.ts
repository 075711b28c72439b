import {
  type Condition,
  type IdleAnswer,
  QUEUE_ADDRESS,
  type TimeAnswer,
} from '../../protocol/state.js';
import { groupBy, sumOf } from '../../util/collections.js';
import type { Roster } from '../waves/roster.js';
import { absentees, among, type Heard, imbalances, type Judge, type Judgement } from './judges.js';
import type { Terminated } from './predicate.js';

/** This only refreshes the reasons. An agent asks for an evaluation itself when it falls idle. */
const BUSY_RECHECK_MS = 500;
/** A broker tells no agent when a message expires or a stranger takes it. */
const BROKER_RECHECK_MS = 100;

/**
 * Every agent is idle and every channel is empty. Calls are acknowledged, so their tasks and waits
 * cover them; counted channels must balance; and a broker must say that its queue is empty.
 */
export class TerminationJudge implements Judge<IdleAnswer> {
  readonly condition: Condition;
  /** Every agent's version at the last evaluation, if that found nothing under way. */
  #quiet: string | undefined;
  #farewellsVersion: number;

  constructor(
    private readonly part: Terminated,
    private readonly roster: Roster,
  ) {
    this.condition = { kind: 'idle', services: part.services && [...part.services] };
    this.#farewellsVersion = roster.farewellsVersion;
  }

  judge(_: unknown, all: Heard<IdleAnswer>[]): Judgement {
    const { services } = this.part;
    const earlier = this.#quiet;
    this.#quiet = undefined;
    const someoneLeft = this.#farewellsVersion !== this.roster.farewellsVersion;
    this.#farewellsVersion = this.roster.farewellsVersion;
    const heard = all.filter(among(services));
    const busy = heard.flatMap(({ service, answer }) => {
      if (answer.busy.length > 0) return `${service} is busy with ${answer.busy.join(', ')}`;
      return answer.dirty ? `${service} was busy a moment ago` : [];
    });
    const absent = absentees(this.roster, services, all);
    if (busy.length + absent.length > 0) {
      return { reasons: busy.concat(absent), recheckInMs: BUSY_RECHECK_MS };
    }

    // Final counts that came during the waves may be newer than the answers, or repeat one of them.
    if (someoneLeft)
      return { reasons: ['an agent with a counted channel has just left'], again: true };

    // A counted message may be for any agent, and moving tallies can balance by chance.
    const channels = new Set(heard.flatMap(({ answer }) => answer.tallies.map((t) => t.channel)));
    const ours = ({ channel }: { channel: string }): boolean => !services || channels.has(channel);
    const counting = all.filter(({ answer }) => answer.tallies.some(ours));
    const tallies = [
      ...counting.flatMap(({ answer }) => answer.tallies),
      ...this.roster.farewells.values(),
    ];
    const reasons = [
      ...counting
        .filter(({ answer }) => answer.dirty)
        .map(({ service }) => `${service} is still counting`),
      ...(channels.size > 0 ? absentees(this.roster, undefined, all) : []),
      ...imbalances(this.roster, tallies.filter(ours)),
      ...queueReasons(this.roster, this.part.services, all),
    ];
    if (reasons.length > 0) return { reasons, recheckInMs: BROKER_RECHECK_MS };
    if (heard.every(({ answer }) => answer.queues.length === 0)) return { reasons };

    // One agent's probe may come after another's last reading. Only if nothing has changed by the next
    // evaluation did every probe fall within everyone's idleness, and it has asked the brokers twice.
    this.#quiet = heard
      .map(({ instance, answer }) => `${instance} ${answer.version}`)
      .sort()
      .join();
    if (this.#quiet === earlier) return { reasons };
    return { reasons: ['the queues have only just been seen empty'], again: true };
  }
}

/** Why the queues that `services` watch are not known to be empty and idle. Any agent may consume them. */
export function queueReasons(
  roster: Roster,
  services: readonly string[] | undefined,
  all: Heard<IdleAnswer | TimeAnswer>[],
): string[] {
  const everyones = groupBy(
    all.flatMap(({ answer }) => answer.queues ?? []),
    (queue) => queue.key,
  );
  const reasons = all
    .filter(among(services))
    .flatMap(({ answer }) => answer.queues ?? [])
    .flatMap(({ key, name, consumers, pending, brokerConsumers = 0, detail }) => {
      const queue = `queue "${name}"`;
      const known = everyones.get(key) ?? [];
      // Only its consumers know how much of a log is left.
      if (consumers === 0 && known.some(({ retains }) => retains)) return [];
      if (pending === undefined)
        return `${queue} is not known to be drained (${detail ?? 'not asked'})`;
      if (pending > 0) return `${queue} has ${detail ?? `${pending} pending`}`;
      if (known.some(({ active }) => active > 0)) return `${queue} has a message being handled`;
      if (brokerConsumers <= sumOf(known, (entry) => entry.consumers)) return [];
      return `${queue} has a consumer without an agent, which may hold a message`;
    });
  const orphans = roster.orphans(QUEUE_ADDRESS).filter(among(services));
  return [
    ...new Set(reasons),
    ...orphans.map(({ service, name }) => `queue ${name} has lost its only watcher, ${service}`),
  ];
}
