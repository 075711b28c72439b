import type {
  Awaited,
  Consent,
  HoldEntry,
  ResourceEntry,
  Target,
  TaskEntry,
  WaitEntry,
  WaitsQuery,
  WaitsReading,
} from '../../protocol/entries.js';
import { NO_TASK } from '../../protocol/entries.js';
import type { Site } from '../../protocol/incident.js';
import { shorten } from '../../protocol/limits.js';
import { first, getOrCreate } from '../../util/collections.js';
import { countOf } from '../ledger/few.js';
import { attempt, type Ledger, textOf } from '../ledger/ledger.js';
import type { HoldRecord, ResourceRecord } from '../ledger/resource.js';
import type { TaskRecord, WaitRecord } from '../ledger/task.js';
import { aliasesOfCall, KeySearch } from './call-keys.js';
import { type Reached, reach } from './reach.js';

/** What only the runtime can tell: who awaits a wait, and the lines involved. */
export interface Evidence {
  wait(wait: WaitRecord): { awaited: Awaited; stack: Site[]; breakable?: boolean };
  hold(hold: HoldRecord): Site | undefined;
  task?(task: TaskRecord): Pick<TaskEntry, 'trace' | 'waitedMs'>;
}

export interface ReaderOptions {
  suspectAfterMs: number;
  stallAfterMs: number;
  break: Consent;
  /** Gathers evidence, which may take some turns of the event loop. */
  explain(reached: Reached, done: (evidence: Evidence) => void): void;
  /** Repeats `step` while it returns true, over some turns of the event loop. It may give up. */
  pace?(step: () => boolean, done: () => void): void;
  isFinal(): boolean;
  nominate?(offered: WaitsQuery['signals']): WaitsReading['nominations'];
}

/** Stands in for `pace` where nothing else needs the thread. */
export function atOnce(step: () => boolean, done: () => void): void {
  while (step());
  done();
}

const NONE: ReadonlySet<TaskRecord> = new Set();

/** In an ordered line a request also needs the slots of the heaviest one ahead of it. */
function weightsInLine(resource: ResourceRecord, since: number): Map<WaitRecord, number> {
  const weights = new Map<WaitRecord, number>();
  let ahead = 0;
  for (const wait of [...resource.waiters].sort((a, b) => b.priority - a.priority)) {
    weights.set(wait, Math.max(ahead, wait.weight));
    if (wait.serial <= since) ahead = Math.max(ahead, wait.weight);
  }
  return weights;
}

/** Reads the wait graph for one initiator, and arms the tasks that it reaches. */
export class WaitsReader {
  #armed = NONE;

  constructor(
    private readonly ledger: Ledger,
    private readonly options: ReaderOptions,
  ) {}

  read(query: WaitsQuery, since: number | undefined, done: (reading: WaitsReading) => void): void {
    const search = new KeySearch(this.ledger, new Set(query.keys));
    const { pace = atOnce } = this.options;
    const warmed = (then: () => void): void =>
      search.keys.size > 0 ? pace(search.warm, then) : then();
    const finish = (evidence?: Evidence): void =>
      done({
        ...this.#entries(reach(this.ledger, search), since, evidence),
        nominations: this.options.nominate?.(query.signals),
      });
    // Evidence comes first: whatever changes while it is gathered is dirty in the reading.
    const explain = (): void =>
      this.options.explain(reach(this.ledger, search), (evidence) =>
        warmed(() => finish(evidence)),
      );
    warmed(query.explain ? explain : finish);
  }

  close(): void {
    this.#arm(new Map(), undefined);
  }

  #arm(tasks: Reached['tasks'], since: number | undefined): void {
    const earlier = this.#armed;
    this.#armed = tasks.size > 0 ? new Set(tasks.keys()) : NONE;
    for (const task of earlier) task.attention.armed -= 1;
    for (const task of this.#armed) {
      task.attention.armed += 1;
      // It changed between the waves while nobody was watching, and is unusable in this evaluation.
      if (since !== undefined && task.version > since && !earlier.has(task)) {
        this.ledger.observer?.armedTaskChanged(task);
      }
    }
  }

  #entries(reached: Reached, mark: number | undefined, evidence?: Evidence): WaitsReading {
    const { ledger } = this;
    this.#arm(reached.tasks, mark);
    // In a first wave everything is dirty, but the order of a line still makes a useful hint.
    const since = mark ?? -1;
    const lines = new Map<ResourceRecord, Map<WaitRecord, number>>();
    const weightOf = (wait: WaitRecord, resource: ResourceRecord): number =>
      resource.options.ordered && resource.heaviest > wait.weight
        ? (getOrCreate(lines, resource, () => weightsInLine(resource, mark ?? Infinity)).get(
            wait,
          ) as number)
        : wait.weight;

    const targetOf = (wait: WaitRecord): Target => {
      const { resource, children, call } = wait;
      if (resource) {
        return { kind: 'slot', resource: resource.id, weight: weightOf(wait, resource) };
      }
      if (children) {
        return { kind: 'tasks', tasks: children.map((task) => ledger.idOf(task)), need: wait.need };
      }
      const key = attempt(() => call?.key());
      const aliases = call && aliasesOfCall(wait);
      if (key === undefined && !aliases?.length) return { kind: 'unknown' };
      return { kind: 'call', key, aliases, address: attempt(() => call?.address?.()) };
    };
    const waitEntry = (wait: WaitRecord): WaitEntry => ({
      id: ledger.idOf(wait),
      label: textOf(wait.label),
      target: targetOf(wait),
      ...evidence?.wait(wait),
    });
    const taskEntry = ([task, waits]: [TaskRecord, WaitRecord[] | undefined]): TaskEntry => {
      const id = ledger.idOf(task);
      if (evidence) task.attention.explained = true;
      return {
        id,
        name: textOf(task.name),
        kind: task.kind,
        dirty: task.version > since,
        version: task.version,
        startedAt: ledger.epoch + task.startedAt,
        ended: task.ended,
        serves: reached.handlers.has(task) ? task.key : undefined,
        ...evidence?.task?.(task),
        aliases: reached.handlers.get(task),
        waits: waits?.map(waitEntry) ?? [
          { id, label: `${countOf(task.waits)} operations`, target: { kind: 'unknown' } },
        ],
      };
    };
    return {
      tasks: [...reached.tasks].map(taskEntry),
      resources: reached.resources.map((resource) => this.#resource(resource, since, evidence)),
      callers: reached.callers,
      unfinished: reached.unfinished,
      claims: reached.claims.map(([key, hold]) => ({
        key,
        hold: this.#hold(hold, since, evidence),
      })),
      suspectAfterMs: this.options.suspectAfterMs,
      stallAfterMs: this.options.stallAfterMs,
      break: this.options.break,
      final: this.options.isFinal(),
    };
  }

  #resource(resource: ResourceRecord, since: number, evidence?: Evidence): ResourceEntry {
    const { heldBy } = resource;
    const front = first(resource.waiters);
    return {
      id: resource.id,
      name: shorten(resource.name),
      kind: shorten(resource.kind),
      // All that a shared lock says is in its id.
      dirty: !heldBy && resource.version > since,
      capacity: heldBy?.length ?? resource.capacity,
      holds: [...resource.holds].map((hold) => this.#hold(hold, since, evidence)),
      waiters: resource.waiters.size,
      heaviest: resource.heaviest,
      stillMs: this.ledger.clock.now() - resource.stillSince,
      heldBy,
      consumers: resource.consumers,
      serves: resource.serves,
      doubt: resource.doubted && shorten(resource.doubted),
      note: resource.note && shorten(resource.note),
      front: evidence &&
        front && { name: textOf(front.task?.name ?? NO_TASK), site: evidence.wait(front).stack[0] },
    };
  }

  #hold(hold: HoldRecord, since: number, evidence?: Evidence): HoldEntry {
    const { ledger } = this;
    const { abandonedAt } = hold;
    return {
      id: ledger.idOf(hold),
      task: hold.task && ledger.idOf(hold.task),
      weight: hold.weight,
      dirty: hold.version > since,
      manual: hold.manual,
      pinned: hold.pinned,
      abandonedMs: abandonedAt === undefined ? undefined : ledger.clock.now() - abandonedAt,
      site: evidence?.hold(hold),
    };
  }
}
