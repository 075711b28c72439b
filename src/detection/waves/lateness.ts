import type { Clock } from '../../util/clock.js';
import { trim } from '../../util/collections.js';
import type { Member } from './roster.js';

/** How long a late answer is remembered. */
const MEMORY_MS = 60_000;
/** The most extra time, in wave timeouts. It bounds what one slow agent can cost the rest. */
const SLACK_MAX = 10;
const EXPIRED_MAX = 256;

/**
 * Tells a slow agent from a frozen one. An agent whose event loop is often blocked misses every
 * deadline, and would never be read twice in a row. So one that answers late again is given longer.
 */
export class Lateness {
  /** When each expired wave began. */
  readonly #expired = new Map<number, number>();
  readonly #late = new WeakMap<Member, { at: number; slackMs: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly waveTimeoutMs: number,
  ) {}

  expired(wave: number, startedAt: number): void {
    trim(this.#expired.set(wave, startedAt), EXPIRED_MAX);
  }

  answeredLate(wave: number, member: Member | undefined): void {
    const startedAt = this.#expired.get(wave);
    if (startedAt === undefined || !member) return;
    const at = this.clock.now();
    const last = this.#recent(member);
    // Waves that were all caught in one freeze count once.
    const earnedMs = last && startedAt >= last.at ? 2 * (at - startedAt) : 0;
    const slackMs = Math.max(earnedMs, last?.slackMs ?? 0);
    this.#late.set(member, { at, slackMs: Math.min(slackMs, SLACK_MAX * this.waveTimeoutMs) });
  }

  /** How much longer than its deadline a wave should wait for this agent. */
  slackMs(member: Member | undefined): number {
    return (member && this.#recent(member)?.slackMs) ?? 0;
  }

  #recent(member: Member): { at: number; slackMs: number } | undefined {
    const last = this.#late.get(member);
    return last && this.clock.now() - last.at < MEMORY_MS ? last : undefined;
  }
}
