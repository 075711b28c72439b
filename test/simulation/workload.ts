import type { Ledger } from '../../src/agent/ledger/ledger.js';
import {
  HoldRecord,
  ResourceRecord,
  TaskRecord,
  WaitRecord,
} from '../../src/agent/ledger/records.js';
import type { Awaited } from '../../src/protocol/entries.js';
import type { Cluster } from './cluster.js';
import type { TrueResource, TrueTask, TrueWait, World } from './world.js';

type Task = TrueTask & { record: TaskRecord };
type Wait = TrueWait & {
  record: WaitRecord;
  end: () => void;
  granted?: () => void;
  giveUp?: () => void;
};
type Resource = TrueResource & { record: ResourceRecord };
type Done = () => void;

export interface WorkloadOptions {
  requests: number;
  /** The longest that a step or an application message takes. */
  stepMs: number;
  /** The share of waits that give up after a while. */
  timeouts: number;
  /** The share of steps that the detector can only infer: manual holds, races, unawaited work. */
  inferred: number;
  /** How often a scope asks for another slot, where it could call a service. */
  nesting: number;
  /**
   * Starts with a suspected deadlock to one side. While one stands, every second wave is explained
   * whatever the first showed, so the dirty bits alone keep ghosts out.
   */
  suspicion: boolean;
  /** The share of calls that go through a proxy. */
  proxied: number;
  /** Overrides the random capacities. */
  capacity?: number;
}

/** Random programs that keep the true state and, as adapters would, the ledgers. */
export class Workload {
  readonly world: World = new Set();
  /** Application timers and messages still to come. At zero, whatever is left is stuck. */
  outstanding = 0;
  onStep: Done = () => {};
  readonly #resources = new Map<Ledger, Resource[]>();
  readonly #crashed = new Set<Ledger>();
  /** Each with its caller's instance. */
  readonly #nearMisses = new Map<Done, string>();
  #calls = 0;

  constructor(
    private readonly cluster: Cluster,
    private readonly options: WorkloadOptions,
  ) {
    for (const { ledger } of cluster.agents.values()) this.add(ledger);
    // The worst moment for one is between two readings of the same wave.
    cluster.onSecondWave = (instance) => {
      for (const [miss, caller] of this.#nearMisses) {
        if (caller === instance && cluster.random.chance(0.3)) this.#later(20, miss);
      }
    };
    if (options.suspicion) this.#later(0, () => this.#suspicion(this.#anyLedger()));
    for (let count = 0; count < options.requests; count++) {
      this.#later(options.stepMs * 3, () => {
        const task = this.#task(this.#anyLedger(), 'task');
        this.#program(task, 4, () => this.#finish(task));
      });
    }
  }

  add(ledger: Ledger) {
    const { random } = this.cluster;
    const resources = random.times(
      random.chance(0.2) ? 0 : 1,
      random.pick([1, 2]),
      (index): Resource => {
        const spec = {
          capacity: this.options.capacity ?? random.pick([1, 1, 1, 2, 3]),
          ordered: random.chance(0.5),
        };
        const record = new ResourceRecord(ledger, { name: `r${index}`, ...spec });
        return { ...spec, holds: new Set(), line: [], record };
      },
    );
    this.#resources.set(ledger, resources);
  }

  /** All that it waits for fails, so its callers are soon let go. */
  crash(ledger: Ledger) {
    this.#crashed.add(ledger);
    for (const task of this.world as Set<Task>) {
      if (task.record.ledger !== ledger) continue;
      for (const wait of task.waits as Set<Wait>) this.#later(0, () => wait.giveUp?.());
    }
  }

  #suspicion(ledger: Ledger) {
    const spec = { capacity: 1, ordered: false };
    const record = new ResourceRecord(ledger, { name: 'aside', ...spec });
    const resource: Resource = { ...spec, holds: new Set(), line: [], record };
    const task = this.#task(ledger, 'task');
    this.#hold(task, resource, 1, true);
    const wait = this.#wait(task, 'seen', () => {});
    wait.slots = { resource, weight: 1 };
    wait.giveUp = wait.end;
    wait.record.forSlots(record, 1, 0);
  }

  #anyLedger() {
    return this.cluster.random.pick(
      [...this.#resources.keys()].filter((l) => !this.#crashed.has(l)),
    );
  }

  #later(maxMs: number, step: Done) {
    this.outstanding++;
    this.cluster.clock.after(this.cluster.random.delay(maxMs), () => {
      this.outstanding--;
      step();
      this.onStep();
    });
  }

  #task(ledger: Ledger, kind: TaskRecord['kind'], parent?: Task): Task {
    const record = new TaskRecord(ledger, kind, kind, parent?.record);
    const task = { id: ledger.idOf(record), waits: new Set<TrueWait>(), record };
    this.world.add(task);
    return task;
  }

  #finish(task: Task) {
    task.record.finish();
    this.world.delete(task);
  }

  #wait(task: Task, awaited: Awaited, done: Done): Wait {
    const record = new WaitRecord(task.record.ledger, task.record, 'wait');
    const wait: Wait = {
      awaited,
      record,
      end: () => {
        if (!task.waits.delete(wait)) return;
        record.end();
        done();
      },
    };
    task.waits.add(wait);
    this.cluster.awaited.set(record, awaited);
    return wait;
  }

  #maybeTimeOut(wait: Wait, giveUp: Done) {
    wait.giveUp = giveUp;
    const { timeouts, stepMs } = this.options;
    if (this.#crashed.has(wait.record.ledger)) this.#later(0, giveUp);
    else if (this.cluster.random.chance(timeouts)) this.#later(stepMs * 8, giveUp);
  }

  #program(task: Task, depth: number, done: Done) {
    const { random } = this.cluster;
    const next = () => (random.chance(0.2) ? this.#program(task, depth - 1, done) : done());
    this.#later(this.options.stepMs, () => {
      if (depth <= 0) return done();
      if (random.chance(this.options.inferred)) return this.#inferredStep(task, depth, next);
      let left = random.pick([1, 1, 1, 2]);
      for (let count = left; count > 0; count--) {
        this.#operation(task, depth, 'seen', () => --left === 0 && next());
      }
    });
  }

  #inferredStep(task: Task, depth: number, done: Done) {
    const { random } = this.cluster;
    const resource = random.pick(this.#resources.get(task.record.ledger)!);
    if (resource && random.chance(0.4)) {
      const wait = this.#wait(task, 'seen', () => wait.granted && done());
      this.#request(wait, resource, (weight) => {
        wait.granted = undefined;
        wait.end();
        const release = this.#hold(task, resource, weight, true);
        this.#program(task, depth - 1, () => {
          release();
          done();
        });
      });
    } else if (random.chance(0.5)) {
      this.#operation(task, depth, 'unseen', () => {});
      this.#later(this.options.stepMs * 8, done);
    } else {
      let won = false;
      const win = () => {
        if (won) return;
        won = true;
        wait.awaited = 'unseen';
        this.cluster.awaited.set(wait.record, 'unseen');
        done();
      };
      const wait = this.#operation(task, depth, 'race', win);
      if (random.chance(0.7)) this.#later(this.options.stepMs * 8, win);
    }
  }

  #operation(task: Task, depth: number, awaited: Awaited, done: Done) {
    const { random } = this.cluster;
    const wait = this.#wait(task, awaited, done);
    const resource = random.pick(this.#resources.get(task.record.ledger)!);
    const nesting = task.record.kind === 'scope' ? this.options.nesting : 0.8;
    if (resource && random.chance(nesting)) this.#scope(task, wait, resource, depth);
    else if (random.chance(0.1)) this.#quorum(task, wait, depth);
    else this.#call(wait, depth);
    return wait;
  }

  #waitFor(wait: Wait, running: Set<Task>, need: number) {
    wait.tasks = { running, need };
    const records = [...running].map((child) => child.record);
    wait.record.forTasks(records, need);
  }

  #scope(task: Task, wait: Wait, resource: Resource, depth: number) {
    this.#request(wait, resource, (weight) => {
      const child = this.#task(task.record.ledger, 'scope', task);
      this.#waitFor(wait, new Set([child]), 1);
      const release = this.#hold(child, resource, weight, false);
      this.#program(child, depth - 1, () => {
        release();
        this.#finish(child);
        wait.end();
      });
    });
  }

  #quorum(task: Task, wait: Wait, depth: number) {
    const { random } = this.cluster;
    const running = new Set(random.times(2, 3, () => this.#task(task.record.ledger, 'task', task)));
    let need = random.int(1, running.size);
    this.#waitFor(wait, running, need);
    for (const child of running) {
      this.#program(child, depth - 2, () => {
        this.#finish(child);
        running.delete(child);
        if (--need > 0) this.#waitFor(wait, running, need);
        else wait.end();
      });
    }
  }

  #call(wait: Wait, depth: number) {
    const { stepMs } = this.options;
    const drawn = this.#anyLedger();
    const ledger = drawn === wait.record.ledger ? this.#anyLedger() : drawn;
    const key = `call ${this.#calls++}`;
    // Through a proxy the two ends see different connections, and share only an id.
    const proxied = this.cluster.random.chance(this.options.proxied);
    const aliases = () => (proxied ? [{ key, by: 'id' as const, token: key }] : []);
    wait.record.link({
      key: () => key,
      aliases,
      address: () => (proxied ? 'proxy' : ledger.instance),
    });
    this.#maybeTimeOut(wait, wait.end);
    this.#later(stepMs, () => {
      const handler = this.#task(ledger, 'handler');
      let answered = false;
      handler.record.serving = {
        key: () => (proxied ? `proxied ${key}` : key),
        aliases,
        answered: () => answered,
      };
      wait.tasks = { running: new Set([handler]), need: 1 };
      const answer = () => {
        if (answered) return;
        answered = true;
        wait.tasks = undefined;
        this.#later(stepMs, wait.end);
      };
      // Some answer first and work afterwards.
      if (this.cluster.random.chance(0.1)) answer();
      const finish = () => {
        answer();
        this.#finish(handler);
      };
      if (!this.cluster.random.chance(this.options.timeouts / 2)) {
        return this.#program(handler, depth - 1, finish);
      }
      // A near miss: the caller gives up just before its slow handler begins to wait.
      const miss = () => {
        if (!this.#nearMisses.delete(miss)) return;
        wait.end();
        if (depth > 1) this.#operation(handler, depth - 1, 'seen', finish);
        else finish();
      };
      this.#nearMisses.set(miss, wait.record.ledger.instance);
      this.#later(stepMs * 20, miss);
    });
  }

  #request(wait: Wait, resource: Resource, granted: (weight: number) => void) {
    const { random } = this.cluster;
    const weight = random.chance(0.8) ? 1 : random.int(1, Math.min(3, resource.capacity));
    wait.slots = { resource, weight };
    wait.granted = () => granted(weight);
    wait.record.forSlots(resource.record, weight, 0);
    resource.line.push(wait);
    this.#maybeTimeOut(wait, () => {
      if (!resource.line.includes(wait)) return;
      resource.line.splice(resource.line.indexOf(wait), 1);
      wait.end();
      this.#dispatch(resource);
    });
    this.#dispatch(resource);
  }

  #hold(task: Task, resource: Resource, weight: number, manual: boolean) {
    const hold = { task, weight, manual };
    const record = new HoldRecord(resource.record, task.record, weight, manual);
    resource.holds.add(hold);
    return () => {
      resource.holds.delete(hold);
      record.release();
      this.#dispatch(resource);
    };
  }

  #dispatch(resource: Resource) {
    for (const wait of [...resource.line] as Wait[]) {
      const held = [...resource.holds].reduce((sum, hold) => sum + hold.weight, 0);
      if (held + wait.slots!.weight <= resource.capacity) {
        resource.line.splice(resource.line.indexOf(wait), 1);
        wait.slots = undefined;
        wait.granted!();
      } else if (resource.ordered) return;
    }
  }
}
