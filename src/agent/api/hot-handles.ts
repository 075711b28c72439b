/**
 * The handles that every request uses. They are written out, since forwarding by name costs about one
 * per cent of a request's CPU time.
 */

import type {
  Channel,
  Hold,
  Queue,
  ReceiveOptions,
  Resource,
  SendOptions,
  Task,
  Wait,
} from './handle-types.js';
import type { CallOptions, Link, QueueOptions, Sent, SharedLock } from './option-types.js';

export class TaskHandle implements Task {
  readonly #record: Task;

  constructor(record: Task) {
    this.#record = record;
  }

  enter<R>(fn: (...args: never[]) => R, self?: unknown, args?: readonly unknown[]): R {
    return this.#record.enter(fn, self, args);
  }

  run<R>(fn: (...args: never[]) => R, self?: unknown, args?: readonly unknown[]): R {
    return this.#record.run(fn, self, args);
  }

  hold(resource: Resource, options?: { manual?: boolean }): Hold {
    return this.#record.hold(resource, options);
  }

  received(): void {
    this.#record.received();
  }

  respond(body?: () => unknown): void {
    this.#record.respond(body);
  }

  end(): void {
    this.#record.end();
  }
}

export class WaitHandle implements Wait {
  readonly #record: Wait;

  constructor(record: Wait) {
    this.#record = record;
  }

  get ended(): boolean {
    return this.#record.ended;
  }

  get channel(): Channel | undefined {
    return this.#record.channel;
  }

  get options(): CallOptions | undefined {
    return this.#record.options;
  }

  enter<R>(fn: (...args: never[]) => R, self?: unknown, args?: readonly unknown[]): R {
    return this.#record.enter(fn, self, args);
  }

  track<T>(promise: PromiseLike<T>): Promise<T> {
    return this.#record.track(promise);
  }

  request(...args: Parameters<Wait['request']>): void {
    this.#record.request(...args);
  }

  grant(): Hold {
    return this.#record.grant();
  }

  occupy(also?: Resource): Hold {
    return this.#record.occupy(also);
  }

  blockOn(lock: SharedLock): void {
    this.#record.blockOn(lock);
  }

  onBreak(...args: Parameters<Wait['onBreak']>): void {
    this.#record.onBreak(...args);
  }

  link(link: Link | undefined): void {
    this.#record.link(link);
  }

  end(): void {
    this.#record.end();
  }
}

export class ChannelHandle implements Channel {
  readonly #record: Channel;

  constructor(record: Channel) {
    this.#record = record;
  }

  get recording(): boolean {
    return this.#record.recording;
  }

  get hasState(): boolean {
    return this.#record.hasState;
  }

  call(options: CallOptions): Wait {
    return this.#record.call(options);
  }

  send(options?: SendOptions): Sent {
    return this.#record.send(options);
  }

  receive(options: ReceiveOptions): Task {
    return this.#record.receive(options);
  }

  queue(options: QueueOptions): Queue {
    return this.#record.queue(options);
  }

  listen(address: string): void {
    this.#record.listen(address);
  }
}
