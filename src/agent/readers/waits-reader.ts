import type {
  HoldEntry,
  ResourceEntry,
  Target,
  TaskEntry,
  WaitEntry,
  WaitsQuery,
  WaitsReading,
} from '../../protocol/entries.js';
import { NO_TASK } from '../../protocol/entries.js';
import { shorten } from '../../protocol/limits.js';
import { first, getOrCreate } from '../../util/collections.js';
import { countOf } from '../ledger/few.js';
import { textOf } from '../ledger/labels.js';
import type { Ledger } from '../ledger/ledger.js';
import type {
  HoldRecord,
  ResourceRecord,
  SlotRequest,
  TaskRecord,
  WaitRecord,
} from '../ledger/records.js';
import { callTarget, KeySearch } from './call-keys.js';
import type { Evidence, ReaderHost } from './host.js';
import { type Reached, reachFor } from './reach.js';

const NONE: ReadonlySet<TaskRecord> = new Set();

/** In an ordered queue a request also needs the slots of the heaviest one ahead of it. */
function weightsInQueue(resource: ResourceRecord, since: number): Map<SlotRequest, number> {
  const weights = new Map<SlotRequest, number>();
  let ahead = 0;
  for (const request of [...resource.waiters].sort((a, b) => b.priority - a.priority)) {
    weights.set(request, Math.max(ahead, request.weight));
    if (request.wait.serial <= since) ahead = Math.max(ahead, request.weight);
  }
  return weights;
}

/** Reads the wait graph for one initiator, and watches the tasks that it reaches. */
export class WaitsReader {
  #watched = NONE;

  constructor(
    private readonly ledger: Ledger,
    private readonly host: ReaderHost,
  ) {}

  read(query: WaitsQuery, since: number | undefined, done: (reading: WaitsReading) => void): void {
    const search = new KeySearch(this.ledger, new Set(query.keys));
    const warmed = (then: () => void): void =>
      search.keys.size > 0 ? this.host.pace(search.warm, then) : then();
    const finish = (evidence?: Evidence): void =>
      done({
        ...this.#entries(reachFor(this.ledger, search), since, evidence),
        nominations: this.host.chooseEmitters?.(query.signals),
      });
    // Evidence comes first: whatever changes while it is gathered is dirty in the reading.
    const explain = (): void =>
      this.host.explain(reachFor(this.ledger, search), (evidence) =>
        warmed(() => finish(evidence)),
      );
    warmed(query.explain ? explain : finish);
  }

  close(): void {
    this.#watch(new Map(), undefined);
  }

  #watch(tasks: Reached['tasks'], since: number | undefined): void {
    const earlier = this.#watched;
    this.#watched = tasks.size > 0 ? new Set(tasks.keys()) : NONE;
    for (const task of earlier) task.waveNotes.watchers -= 1;
    for (const task of this.#watched) {
      task.waveNotes.watchers += 1;
      // It changed between the waves while nobody was watching, and is unusable in this evaluation.
      if (since !== undefined && task.version > since && !earlier.has(task)) {
        task.announce();
      }
    }
  }

  #entries(reached: Reached, mark: number | undefined, evidence?: Evidence): WaitsReading {
    const { ledger } = this;
    this.#watch(reached.tasks, mark);
    // In a first wave everything is dirty, but the order of a queue still makes a useful hint.
    const since = mark ?? -1;
    const queues = new Map<ResourceRecord, Map<SlotRequest, number>>();
    const weightOf = (request: SlotRequest): number => {
      const { resource, weight } = request;
      if (!resource.options.ordered || resource.heaviest <= weight) return weight;
      const weights = getOrCreate(queues, resource, () =>
        weightsInQueue(resource, mark ?? Infinity),
      );
      return weights.get(request) ?? weight;
    };
    const targetOf = ({ target, task }: WaitRecord): Target => {
      switch (target.kind) {
        case 'slot':
          return { kind: 'slot', resource: target.resource.id, weight: weightOf(target) };
        case 'tasks':
          return { ...target, tasks: target.tasks.map((child) => ledger.idOf(child)) };
        case 'call':
          return callTarget(target.link, task);
        case 'unknown':
          return target;
      }
    };
    const waitEntry = (wait: WaitRecord): WaitEntry => ({
      id: ledger.idOf(wait),
      label: textOf(wait.label),
      target: targetOf(wait),
      ...evidence?.wait(wait),
    });
    const taskEntry = ([task, waits]: [TaskRecord, WaitRecord[] | undefined]): TaskEntry => {
      const id = ledger.idOf(task);
      if (evidence) task.waveNotes.explained = true;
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
      suspectAfterMs: this.host.settings.suspectAfterMs,
      stallAfterMs: this.host.settings.stallAfterMs,
      break: this.host.settings.break,
      final: this.host.isFinal(),
    };
  }

  #resource(resource: ResourceRecord, since: number, evidence?: Evidence): ResourceEntry {
    const { heldBy } = resource;
    const front = first(resource.waiters)?.wait;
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
      doubt: resource.inference && shorten(resource.inference),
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
