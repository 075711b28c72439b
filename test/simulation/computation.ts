import { ChannelRecord, QueueRecord } from '../../src/agent/ledger/channel.js';
import type { Ledger } from '../../src/agent/ledger/ledger.js';
import { TaskRecord, WaitRecord } from '../../src/agent/ledger/records.js';
import { VariableRecord } from '../../src/agent/ledger/variable.js';
import { COUNTED_ADDRESS, QUEUE_ADDRESS } from '../../src/protocol/state.js';
import type { Cluster } from './cluster.js';

export interface Process {
  ledger: Ledger;
  channel: ChannelRecord;
  queue: QueueRecord;
  /** Virtual time: the earliest stamp that it is handling, or a late one when it is idle. */
  clock: VariableRecord;
  stamps: number[];
}

export const END_OF_TIME = 1e6;

/**
 * A diffusing computation with a known end. Work spreads by calls, by counted and stamped messages, and
 * through a broker's queues, each over an unordered network.
 */
export class Computation {
  readonly processes: Process[];
  /** Pieces of work that are running or on their way. */
  unfinished = 0;
  /** The stamps of counted messages that have been sent and not finished with. */
  readonly stamps: number[] = [];
  /** Work that reaches these is lost, and spreads no further. */
  readonly crashed = new Set<Ledger>();
  readonly #queued = new Map<Process, number>();

  constructor(
    private readonly cluster: Cluster,
    private readonly options: { stepMs: number; means: ('call' | 'message' | 'job')[] },
  ) {
    const { random } = cluster;
    this.processes = [...cluster.agents.values()].map(({ ledger }) => {
      const process: Process = {
        ledger,
        channel: new ChannelRecord(ledger, 'messages', true),
        clock: new VariableRecord(ledger, 'clock', END_OF_TIME),
        stamps: [],
        queue: new QueueRecord(
          ledger,
          'jobs',
          { key: ledger.instance, name: 'jobs' },
          {
            // The broker is read at some moment between the question and the answer.
            count: (done) =>
              this.#later(() => {
                const pending = this.#queued.get(process) ?? 0;
                this.#later(() => done({ pending }));
              }),
            list: (done) => done('not listed'),
            ordered: () => false,
          },
        ),
      };
      if (options.means.includes('job'))
        cluster.listen(ledger.instance, QUEUE_ADDRESS + ledger.instance);
      else process.queue.close();
      if (options.means.includes('message'))
        cluster.listen(ledger.instance, `${COUNTED_ADDRESS}messages`);
      return process;
    });
    this.#begin(0);
    this.#work(random.pick(this.processes), 0, random.int(1, 7), () => {});
  }

  #later(step: () => void, scale = 1) {
    this.cluster.clock.after(this.cluster.random.delay(this.options.stepMs * scale), step);
  }

  #begin(stamp: number) {
    this.unfinished++;
    this.stamps.push(stamp);
  }

  #work(process: Process, stamp: number, depth: number, done: () => void) {
    const task = new TaskRecord(process.ledger, 'handler', 'work', undefined);
    const update = () => process.clock.assign(Math.min(END_OF_TIME, ...process.stamps), true);
    process.stamps.push(stamp);
    update();
    this.#later(() => {
      const { random } = this.cluster;
      const spread = depth > 0 && !this.crashed.has(process.ledger) ? random.pick([1, 1, 1, 2]) : 0;
      for (let n = 0; n < spread; n++)
        this.#spread(process, task, stamp + random.int(0, 3), depth - 1);
      task.finish();
      for (const list of [process.stamps, this.stamps]) list.splice(list.indexOf(stamp), 1);
      update();
      this.unfinished--;
      done();
    }, 0.2);
  }

  #spread(from: Process, task: TaskRecord, stamp: number, depth: number) {
    const to = this.cluster.random.pick(this.processes);
    const means = this.cluster.random.pick(this.options.means);
    this.#begin(stamp);
    if (means === 'call') {
      const call = new WaitRecord(from.ledger, task, 'call');
      this.#later(() => this.#work(to, stamp, depth, () => this.#later(() => call.end())));
    } else if (means === 'message') {
      from.channel.countSent();
      from.channel.stamp('sent', stamp);
      this.#later(() => {
        to.channel.countReceived();
        this.#work(to, stamp, depth, () => to.channel.stamp('received', stamp));
      });
    } else {
      this.#queued.set(to, (this.#queued.get(to) ?? 0) + 1);
      this.#later(() => {
        this.#queued.set(to, this.#queued.get(to)! - 1);
        this.#work(to, stamp, depth, () => {});
      }, 4);
    }
  }
}
