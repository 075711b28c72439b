import type { Query, Report } from '../../protocol/messages.js';
import type { Cancel, Clock } from '../../util/clock.js';
import { TokenBucket } from '../../util/token-bucket.js';
import type { WavePlan, WaveResult, Waves } from './waves.js';

export interface Outcome {
  /** This evaluation found a lead that only another can follow. */
  again?: boolean;
  /** Evaluate after this long, even if nobody asks. Infinity, the default, means never. */
  recheckInMs?: number;
  /** Something was found, so the evaluations were worth their cost. */
  fruitful?: boolean;
}

/** Yields small waves, each planned from the last one's reports, and returns a better first query. */
export type Scout = Iterator<Pick<WavePlan, 'query' | 'targets'>, Query, Report[]>;

/** What an evaluation looks for. It plans both waves, and draws the conclusion from the second. */
export interface Watch {
  first(requesters: ReadonlySet<string>): Omit<WavePlan, 'watch' | 'follows'>;
  scout?(): Scout | undefined;
  second(firstReports: Report[]): Query;
  /** Whom the second wave must read. Default: all who answered the first. */
  rereads?(firstReports: Report[]): Report[];
  conclude(secondReports: Report[]): Outcome;
  /** Whether this agent's request is worth an evaluation. The next one serves it in any case. */
  accepts?(instance: string): boolean;
}

/** BasicLSPD repeats evaluations. BoundedLSPD evaluates at the start, and then only on request. */
export type Algorithm = 'basic' | 'bounded';

/** Without a pause between its evaluations, BasicLSPD would keep a core busy. */
const BASIC_PAUSE_MS = 10;
const RETRY_MS = 1000;
/**
 * With this many agents, evaluating at each join would leave no time to accept the next. So the
 * evaluator rests after each evaluation, and the joins during a rest share the next one.
 */
const FLEET = 100;
const REST_MS_PER_AGENT = 0.25;
/** A busy, healthy system asks all the time. After a burst it gets one evaluation each `paceMs`. */
const PACE_BURST = 20;
/** Leads are followed at once, up to this many in a row. Each is two calls further down a chain. */
const FOLLOW_UPS_MAX = 32;

/** Runs one watch's evaluations: the initiator's half of the algorithm of Atreya et al. */
export class Evaluator {
  evaluations = 0;
  #serving = false;
  #pending = false;
  #closed = false;
  #requesters = new Set<string>();
  #callbacks: (() => void)[] = [];
  readonly #pace: TokenBucket;
  #restMs = 0;
  #restUntil = 0;
  #deferred = false;
  #cancelRest: Cancel | undefined;
  #cancelTimer: Cancel | undefined;

  constructor(
    private readonly id: string,
    private readonly watch: Watch,
    private readonly waves: Waves,
    private readonly clock: Clock,
    private readonly algorithm: Algorithm,
    private readonly paceMs: number,
  ) {
    this.#pace = new TokenBucket(() => clock.now(), paceMs, PACE_BURST);
  }

  /** A request is satisfied only by an evaluation that starts after it. */
  request(requesters: Iterable<string> = []): void {
    for (const instance of requesters) this.#requesters.add(instance);
    if (this.#pending) return;
    this.#pending = true;
    if (!this.#serving) this.#startPaced();
  }

  /** Requests an evaluation after a join or departure. One that starts sooner serves it too. */
  requestAfterRest(requesters: Iterable<string> = []): void {
    for (const instance of requesters) this.#requesters.add(instance);
    if (this.#deferred || this.#closed) return;
    this.#deferred = true;
    if (!this.#serving) this.#rest();
  }

  requestFrom(instance: string): void {
    if (this.watch.accepts?.(instance) !== false) this.request([instance]);
  }

  /** Evaluates without pacing, and calls back once no lead is left to follow. */
  check(requesters: Iterable<string>, callback: () => void): void {
    for (const instance of requesters) this.#requesters.add(instance);
    this.#callbacks.push(callback);
    if (this.#closed) this.close();
    else if (!this.#serving) this.#start();
  }

  close(): void {
    this.#closed = true;
    this.#cancelRest?.();
    this.#cancelTimer?.();
    for (const callback of this.#callbacks.splice(0)) callback();
  }

  #rest(): void {
    const delayMs = this.#restUntil - this.clock.now();
    if (delayMs > 0) this.#cancelRest = this.clock.after(delayMs, () => this.request());
    else this.request();
  }

  #startPaced(): void {
    const delayMs = this.#pace.borrow();
    // Where a rest is longer than `paceMs`, it sets the pace.
    this.#pace.borrow(Math.max(0, this.#restMs / this.paceMs - 1));
    if (delayMs > 0) this.#startAfter(delayMs);
    else this.#start();
  }

  #startAfter(delayMs: number): void {
    this.#cancelTimer?.();
    if (!this.#closed) this.#cancelTimer = this.clock.after(delayMs, () => this.#start());
  }

  /** `due` is how many of the callbacks were waiting when this run of evaluations began. */
  #start(leads = 0, due = this.#callbacks.length): void {
    if (this.#closed) return;
    this.#cancelTimer?.();
    this.#cancelRest?.();
    this.#serving = true;
    this.#pending = this.#deferred = false;
    this.evaluations += 1;
    const plan = this.#step(() => this.watch.first(this.#requesters));
    this.#requesters = new Set();
    this.#scout(this.watch.scout?.(), [], (query) =>
      this.#evaluate({ ...plan, query: query ?? plan.query }, leads, due),
    );
  }

  #scout(
    scout: Scout | undefined,
    reports: Report[],
    done: (query: Query | undefined) => void,
  ): void {
    if (this.#closed) return;
    const step = this.#step(() => scout?.next(reports));
    if (!step || step.done) done(step?.value);
    else {
      this.waves.start({ ...step.value, watch: this.id, scouting: true }, (wave) =>
        this.#scout(scout, wave.reports, done),
      );
    }
  }

  #evaluate(plan: ReturnType<Watch['first']>, leads: number, due: number): void {
    this.waves.start({ ...plan, watch: this.id }, (first) => {
      if (this.#closed) return;
      const query = this.#step(() => this.watch.second(first.reports));
      // A wave is a barrier only for the agents whose answers came back.
      const reread = this.watch.rereads?.(first.reports) ?? first.reports;
      const targets = reread.map((report) => report.instance);
      this.waves.start({ watch: this.id, follows: first.id, query, targets }, (second) =>
        this.#conclude(first, second, leads, due),
      );
    });
  }

  /** Schedules a retry if the step throws. Otherwise no evaluation would ever start again. */
  #step<T>(step: () => T): T {
    try {
      return step();
    } catch (error) {
      this.#serving = this.#pending = this.#deferred = false;
      this.#startAfter(RETRY_MS);
      throw error;
    }
  }

  #conclude(first: WaveResult, second: WaveResult, leads: number, due: number): void {
    if (this.#closed) return;
    const outcome = this.#step(() => this.watch.conclude(second.reports));
    const { fruitful, recheckInMs = Infinity } = outcome;
    if (fruitful) this.#pace.fill();
    const again = outcome.again || !first.complete || !second.complete;
    if (again && leads < FOLLOW_UPS_MAX) {
      this.#start(leads + 1, due);
      return;
    }
    const agents = first.reports.length;
    this.#restMs = agents >= FLEET ? agents * REST_MS_PER_AGENT : 0;
    this.#restUntil = this.clock.now() + this.#restMs;
    if (this.#deferred) this.#rest();
    const callbacks = this.#callbacks.splice(0, due);
    this.#serving = false;
    this.#pending ||= again;
    if (this.#callbacks.length > 0) this.#start();
    else if (this.#pending) this.#startPaced();
    else if (this.algorithm === 'basic') this.#startAfter(BASIC_PAUSE_MS);
    else if (recheckInMs < Infinity) this.#startAfter(recheckInMs);
    for (const callback of callbacks) callback();
  }
}
