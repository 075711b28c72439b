import { recordOf } from '../../src/agent/api/handle.js';
import type { Queue } from '../../src/agent/api/handle-types.js';
import { VariableRecord } from '../../src/agent/ledger/variable.js';
import { survey, TrackedChannel } from '../../src/agent/tracking/channel.js';
import type { TrackedQueue } from '../../src/agent/tracking/queue.js';
import type { Snapshot } from '../../src/protocol/snapshot.js';
import type { Cluster } from './cluster.js';

export const OPENING_BALANCE = 1000;
export const MEANS = ['request', 'response', 'job', 'fifo', 'refused', 'aborted'] as const;
export type Means = (typeof MEANS)[number];

interface Branch {
  name: string;
  balance: VariableRecord;
  http: TrackedChannel;
  jobs: TrackedChannel;
  pipes: TrackedChannel;
  queues: Map<Branch, Queue>;
  /** The broker's side of its queue. */
  parked: Map<string, number>;
}

export function totalOf({ instances, inTransit }: Snapshot) {
  const amounts = [
    ...instances.map((i) => i.variables.balance),
    ...inTransit.map((m) => m.payload ?? 0),
  ];
  return (amounts as number[]).reduce((sum, amount) => sum + amount, 0);
}

/** Branches that move identical amounts between them, through the production channels. */
export class Bank {
  readonly branches: Branch[];
  #ids = 0;
  readonly #lastDelivery = new Map<string, number>();

  constructor(
    private readonly cluster: Cluster,
    private readonly options: { stepMs: number; means: readonly Means[] },
  ) {
    const directory = { has: () => true, add: () => () => {} };
    this.branches = [...cluster.agents].map(([name, { ledger }]) => ({
      name,
      balance: new VariableRecord(ledger, 'balance', OPENING_BALANCE),
      http: new TrackedChannel(ledger, { name: 'http' }, directory),
      jobs: new TrackedChannel(ledger, { name: 'jobs', delivery: 'queued' }, directory),
      pipes: new TrackedChannel(
        ledger,
        { name: 'pipes', delivery: 'counted', ordered: true },
        directory,
      ),
      queues: new Map(),
      parked: new Map(),
    }));
    cluster.onSurvey = (ledger, recorder) => {
      return survey(ledger, recorder);
    };
    if (!options.means.includes('job')) return;
    for (const branch of this.branches)
      for (const to of this.branches) this.#watchQueue(branch, to);
  }

  /** Starts transfers until `stop` says otherwise. */
  run(stop: () => boolean) {
    const { random } = this.cluster;
    if (stop()) return;
    const [from, to, means] = [
      random.pick(this.branches),
      random.pick(this.branches),
      random.pick(this.options.means),
    ];
    if (means === 'job') this.#job(from, to);
    else if (means === 'fifo') this.#fifo(from, to);
    else this.#call(from, to, means);
    this.#later(() => this.run(stop), 0.3);
  }

  #later(step: () => void, scale = 1) {
    this.cluster.clock.after(this.cluster.random.delay(this.options.stepMs * scale), step);
  }

  #add(branch: Branch, amount: number) {
    branch.balance.assign((branch.balance.value as number) + amount, true);
  }

  #watchQueue(branch: Branch, to: Branch) {
    const queue = branch.jobs.queue({
      name: to.name,
      key: to.name,
      count: async () => ({ pending: 0 }),
    });
    (recordOf(queue) as TrackedQueue).broker.list = (done) =>
      this.#later(() => {
        const messages = [...to.parked].map(([id, body]) => ({ id, body }));
        this.#later(() => done({ messages }));
      });
    if (branch === to) queue.consume();
    branch.queues.set(to, queue);
  }

  #call(from: Branch, to: Branch, means: Means) {
    const [out, back] = means === 'response' ? [0, 5] : [5, 0];
    const key = `call ${this.#ids++}`;
    const content = () => 'POST /transfer';
    let [connected, answered, hungUp] = [false, false, false];
    this.#add(from, -out);
    const call = from.http.call({ label: 'transfer', body: () => out, reply: () => back, content });
    call.link({
      key: () => (connected ? key : undefined),
      address: () => (connected ? to.name : undefined),
      answered: () => answered,
    });
    this.#later(() => {
      if (means === 'refused') {
        call.end();
        return this.#add(from, out);
      }
      connected = true;
      if (means === 'aborted') {
        this.#later(() => {
          call.end();
          this.#later(() => (hungUp = true), 0.3);
        });
      }
      this.#later(() => {
        // As an HTTP handler does, it counts as answered once its caller has hung up.
        const task = to.http.receive({
          name: 'transfer',
          key: () => key,
          body: () => out,
          answered: () => hungUp,
          content,
        });
        this.#add(to, out);
        this.#later(() => {
          this.#add(to, -back);
          task.respond(() => back);
          task.end();
          this.#later(() => {
            if (call.ended) return;
            answered = true;
            call.end();
            this.#add(from, back);
          });
        });
      });
    }, 0.3);
  }

  #job(from: Branch, to: Branch) {
    const id = `job ${this.#ids++}`;
    let known: string | undefined;
    this.#add(from, -5);
    const sent = from.jobs.send({
      queue: from.queues.get(to),
      id: () => known,
      body: () => 5,
      unconfirmed: true,
    });
    this.#later(() => {
      to.parked.set(id, 5);
      this.#later(() => {
        known = id;
        sent.settle(true);
      });
      this.#later(() => {
        const task = to.jobs.receive({
          name: 'job',
          queue: to.queues.get(to),
          id: () => id,
          body: () => 5,
        });
        this.#add(to, 5);
        this.#later(() => {
          to.parked.delete(id);
          this.#later(() => task.end());
        });
      }, 6);
    });
  }

  #fifo(from: Branch, to: Branch) {
    const { clock, random } = this.cluster;
    const message = { lane: `${from.name} to ${to.name}`, body: () => 5, content: () => '5' };
    this.#add(from, -5);
    from.pipes.send(message);
    const at = Math.max(
      clock.now() + random.delay(this.options.stepMs),
      (this.#lastDelivery.get(message.lane) ?? 0) + 0.001,
    );
    this.#lastDelivery.set(message.lane, at);
    clock.after(at - clock.now(), () => {
      to.pipes.receive({ name: 'pipe', ...message }).end();
      this.#add(to, 5);
    });
  }
}
