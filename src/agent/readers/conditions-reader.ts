import { LIMITS } from '../../protocol/limits.js';
import type { Answer, Condition } from '../../protocol/state.js';
import { getOrCreate, trim } from '../../util/collections.js';
import type { QueueCounts } from '../api/option-types.js';
import type { QueueRecord } from '../ledger/channel.js';
import type { Ledger } from '../ledger/ledger.js';
import { answer, concerns, isIdle, type Probes, rulesOut, signatureOf } from './conditions.js';
import type { ReaderHost } from './host.js';

interface Watched {
  conditions: Condition[];
  /** For each condition, the signature that a clean wave has read or that has been announced. */
  known: Map<string, string | undefined>;
}

/** Changes are looked at this long after the first, so a burst of them costs one look. */
const REVIEW_MS = 2;

/** Reads conditions for one initiator, and tells it of the relevant events for each of its watches. */
export class ConditionsReader {
  readonly #watches = new Map<string, Watched>();

  constructor(
    private readonly ledger: Ledger,
    private readonly host: ReaderHost,
  ) {}

  read(
    watch: string,
    conditions: Condition[],
    since: number | undefined,
    done: (answers: Answer[]) => void,
  ): void {
    const { ledger } = this;
    const watched = getOrCreate(this.#watches, watch, () => ({ conditions, known: new Map() }));
    watched.conditions = conditions;
    trim(this.#watches, LIMITS.watches);
    const finish = (probes: Probes): void => {
      const answers = conditions.map((condition) => answer(ledger, condition, since ?? -1, probes));
      if (since === undefined) watched.known.clear();
      conditions.forEach((condition, index) => {
        const key = JSON.stringify(condition);
        if (since === undefined) watched.known.set(key, signatureOf(ledger, condition));
        // What was dirty in a second wave was of no use, and must be offered again.
        else if (isDirty(answers[index] as Answer)) watched.known.delete(key);
      });
      this.#changed();
      done(answers);
    };
    const needsBrokers = (condition: Condition): boolean => {
      if (since === undefined || !concerns(condition, this.host.settings.service)) return false;
      if (condition.kind === 'time') return !rulesOut(ledger, condition);
      // For termination, a broker is worth asking only once this agent has been idle since the first wave.
      return condition.kind === 'idle' && ledger.activeVersion <= since && isIdle(ledger);
    };
    if (conditions.some(needsBrokers)) probeAll([...ledger.queues], finish);
    else finish(new Map());
  }

  forget(watch: string): void {
    this.#watches.delete(watch);
  }

  close(): void {
    this.#watches.clear();
  }

  #reviewing = false;

  readonly #changed = (): void => {
    if (this.#reviewing) return;
    this.#reviewing = true;
    this.ledger.clock.after(REVIEW_MS, () => {
      this.#reviewing = false;
      for (const [watch, watched] of this.#watches)
        if (this.#isNews(watched)) this.host.relevant(watch);
      if (this.#watches.size > 0) this.ledger.wakers.add(this.#changed);
    });
  };

  #isNews({ conditions, known }: Watched): boolean {
    let news = false;
    for (const condition of conditions) {
      if (!concerns(condition, this.host.settings.service)) continue;
      const key = JSON.stringify(condition);
      const signature = signatureOf(this.ledger, condition);
      news ||= signature !== undefined && signature !== known.get(key);
      known.set(key, signature);
    }
    return news;
  }
}

function isDirty(answer: Answer): boolean {
  if (answer.kind === 'variables') return answer.values.some((value) => value.dirty);
  return answer.kind === 'idle' && answer.dirty;
}

function probeAll(queues: QueueRecord[], done: (probes: Probes) => void): void {
  const probes = new Map<QueueRecord, QueueCounts | string>();
  if (queues.length === 0) done(probes);
  for (const queue of queues) {
    queue.broker.count((counts) => {
      if (probes.set(queue, counts).size === queues.length) done(probes);
    });
  }
}
