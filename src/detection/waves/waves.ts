import type { Query, Reply, Report, ToAgent, Topology, Wave } from '../../protocol/messages.js';
import type { Cancel, Clock } from '../../util/clock.js';
import { sameSettings, saysNothing } from './idle-reports.js';
import { Lateness } from './lateness.js';
import type { Roster } from './roster.js';
import { hops } from './topology.js';

export interface WavePlan {
  watch: string;
  follows?: number | undefined;
  query: Query;
  /** Default: every answering agent. */
  targets?: readonly string[] | undefined;
  /** How much longer than usual an agent may take over this one. */
  patienceMs?: number | undefined;
  /** Names more agents to read, given one's report. Such a wave is a star. */
  discover?: ((report: Report) => Iterable<string>) | undefined;
  /** It only gathers hints from a few agents, as a star. */
  scouting?: boolean | undefined;
}

export interface WaveResult {
  id: number;
  reports: Report[];
  /** When it began, and when each agent's report was back, on the initiator's clock. */
  askedAt: number;
  heardAt: Map<string, number>;
  /** Every agent that was asked has answered. */
  complete: boolean;
}

interface Running extends Omit<WaveResult, 'complete'> {
  plan: WavePlan;
  topology: Topology;
  /** For each agent that was asked, whether it has yet to answer. `outstanding` counts those. */
  asked: Map<string, boolean>;
  outstanding: number;
  cancelDeadline: Cancel;
  done: (result: WaveResult) => void;
}

export interface WavesOptions {
  clock: Clock;
  /** Must not deliver before it returns. */
  send: (instance: string, message: ToAgent) => void;
  topology: Topology;
  waveTimeoutMs: number;
}

/** Returns whether the agent had yet to answer. */
function tickOff(running: Running, instance: string): boolean {
  if (!running.asked.get(instance)) return false;
  running.asked.set(instance, false);
  running.outstanding -= 1;
  return true;
}

function unansweredIn({ asked }: Running): string[] {
  return [...asked].flatMap(([instance, pending]) => (pending ? instance : []));
}

/** Runs waves for an initiator. A wave reads each agent once, at no coordinated time. */
export class Waves {
  readonly #running = new Map<number, Running>();
  readonly #lateness: Lateness;
  #lastId = 0;
  /** A tree or ring wave was lost. Waves are stars until one has shown which agent is silent. */
  #routeBroken = false;

  constructor(
    private readonly roster: Roster,
    private readonly options: WavesOptions,
  ) {
    this.#lateness = new Lateness(options.clock, options.waveTimeoutMs);
  }

  /** `done` is never called before this returns. */
  start(plan: WavePlan, done: (result: WaveResult) => void): void {
    const { clock, waveTimeoutMs } = this.options;
    const id = ++this.#lastId;
    const targets = this.roster.answering(plan.targets);
    const direct = this.#routeBroken || plan.scouting || plan.discover !== undefined;
    const topology = direct ? 'star' : this.options.topology;
    // A token visits the agents one after another.
    const timeoutMs =
      (waveTimeoutMs + (plan.patienceMs ?? 0)) * (topology === 'ring' ? targets.length : 1);
    const running: Running = {
      id,
      plan,
      topology,
      asked: new Map(),
      outstanding: 0,
      reports: [],
      cancelDeadline: clock.after(targets.length > 0 ? timeoutMs : 0, () => this.#overdue(running)),
      askedAt: clock.now(),
      heardAt: new Map(),
      done,
    };
    this.#running.set(id, running);
    this.#ask(running, targets);
  }

  receive({ id, reports }: Reply): void {
    const running = this.#running.get(id);
    if (!running) {
      for (const { instance } of reports)
        this.#lateness.answeredLate(id, this.roster.members.get(instance));
      return;
    }
    for (const report of reports) {
      if (!tickOff(running, report.instance)) continue;
      running.reports.push(this.#interned(report));
      if (report.slice) running.heardAt.set(report.instance, this.options.clock.now());
      if (!running.plan.discover) continue;
      const found = [...new Set(running.plan.discover(report))];
      const unasked = found.filter((instance) => !running.asked.has(instance));
      this.#ask(running, unasked);
    }
    if (running.outstanding === 0) this.#finish(running);
  }

  left(instance: string): void {
    for (const running of [...this.#running.values()]) {
      if (!tickOff(running, instance)) continue;
      // Whatever was routed through it is lost as well.
      if (running.outstanding === 0 || running.topology !== 'star') this.#finish(running);
    }
  }

  close(): void {
    for (const running of this.#running.values()) running.cancelDeadline();
    this.#running.clear();
  }

  #ask(running: Running, instances: readonly string[]): void {
    for (const instance of instances) {
      if (!running.asked.get(instance)) running.outstanding += 1;
      running.asked.set(instance, true);
    }
    const { watch, follows, query } = running.plan;
    const wave: Wave = { type: 'wave', id: running.id, watch, follows, query };
    for (const [to, hop] of hops(running.topology, instances, wave)) this.options.send(to, hop);
  }

  /** Reuses an agent's last empty report. Keeping every copy would keep the garbage collector busy. */
  #interned(report: Report): Report {
    const member =
      report.waits && saysNothing(report.waits) && this.roster.members.get(report.instance);
    if (!member) return report;
    if (!member.idle || !sameSettings(member.idle, report)) member.idle = report;
    return member.idle;
  }

  #overdue(running: Running): void {
    let slackMs = 0;
    for (const instance of unansweredIn(running))
      slackMs = Math.max(slackMs, this.#lateness.slackMs(this.roster.members.get(instance)));
    if (slackMs === 0) this.#expire(running);
    else running.cancelDeadline = this.options.clock.after(slackMs, () => this.#expire(running));
  }

  #expire(running: Running): void {
    if (running.topology === 'star') {
      this.#lateness.expired(running.id, running.askedAt);
      for (const instance of unansweredIn(running)) {
        const member = this.roster.members.get(instance);
        if (member) member.silent = true;
      }
    } else if (running.outstanding > 0) this.#routeBroken = true;
    this.#finish(running);
  }

  #finish(running: Running): void {
    const { id, reports, asked, askedAt, heardAt } = running;
    running.cancelDeadline();
    this.#running.delete(id);
    // A second wave asks only those who answered the first, so like a scout it proves nothing about the rest.
    if (running.topology === 'star' && running.plan.follows === undefined && !running.plan.scouting)
      this.#routeBroken = false;
    running.done({ id, reports, askedAt, heardAt, complete: reports.length === asked.size });
  }
}
