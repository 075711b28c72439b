import type { Random } from '../simulation/random.js';
import { Scheduler } from '../simulation/scheduler.js';
import {
  type Algorithm,
  type Answer,
  DELAY_MAX_MS,
  type LocalState,
  type Machine,
  type Message,
  zeros,
} from './model.js';

export interface Trace {
  message: Message;
  sentAt: number;
  receivedAt: number;
  dropped?: boolean;
}

export interface Conditions {
  slip?: string | undefined;
  channels?: Algorithm['channels'];
  /** Says which control messages are lost. */
  loses?: (control: any) => boolean;
}

/** A flag is a byte, and a number is four. */
function bytesOf(tag: unknown): number {
  if (typeof tag === 'object' && tag)
    return Object.values(tag).reduce((sum, part) => sum + bytesOf(part), 0);
  return tag === undefined ? 0 : typeof tag === 'boolean' ? 1 : 4;
}

/** Processes, each with an algorithm's machine between its application and the channels. */
export class Network {
  readonly clock = new Scheduler();
  readonly states: LocalState[];
  readonly machines: Machine[];
  readonly traces: Trace[] = [];
  readonly costs = { control: 0, addedBytes: 0, delayed: 0 };
  answer: Answer | undefined;
  onAnswer = () => {};
  onReceive: (message: Message) => void = () => {};
  onEvent = () => {};
  readonly #channels: Algorithm['channels'];
  readonly #lastArrival = new Map<number, number>();

  /** The application and the algorithm draw from separate generators, so that each meets the same workload. */
  constructor(
    readonly n: number,
    algorithm: Algorithm,
    readonly random: Random,
    private readonly controlRandom: Random,
    { slip, channels, loses }: Conditions,
  ) {
    this.#channels = channels ?? algorithm.channels;
    this.states = zeros(n).map(() => ({
      index: 0,
      active: false,
      clock: Infinity,
      sent: zeros(n),
      received: zeros(n),
      grantsSent: zeros(n),
      grantsReceived: zeros(n),
      need: 0,
      waiting: [],
      owed: [],
    }));
    this.machines = this.states.map((state, id) => {
      const send = (to: number, control: unknown) => {
        if (to !== id) this.costs.control++;
        if (loses?.(control)) return;
        this.#carry(id, to, this.controlRandom, () => this.machines[to]!.control?.(id, control));
      };
      const answer = (given: Answer) => {
        if (this.answer) return;
        this.answer = given;
        this.onAnswer();
      };
      const local = () =>
        Object.fromEntries(
          Object.entries(state).map(([key, v]) => [key, Array.isArray(v) ? [...v] : v]),
        ) as any;
      const peers = zeros(n).flatMap((_, peer) => (peer === id ? [] : peer));
      const skewMs = controlRandom.next() * DELAY_MAX_MS;
      return algorithm.create(
        { id, n, peers, clock: this.clock, skewMs, local, send, answer },
        slip,
      );
    });
  }

  /** One event of the application. */
  event(id: number, change: (state: LocalState) => void) {
    const state = this.states[id]!;
    state.index++;
    change(state);
    this.machines[id]!.changed?.();
    this.onEvent();
  }

  /** Runs `then` once the algorithm lets `from` send to `to`. */
  whenFree(from: number, to: number, then: () => void, waited = false) {
    if (!this.machines[from]!.holds?.(to)) return then();
    if (!waited) this.costs.delayed++;
    this.clock.after(0.5, () => this.whenFree(from, to, then, true));
  }

  send(content: Omit<Message, 'id'>, change: (state: LocalState) => void = () => {}) {
    const { from, to } = content;
    const message: Message = { ...content, id: this.traces.length };
    const machine = this.machines[from]!;
    machine.sending?.(to);
    this.traces.push({ message, sentAt: this.states[from]!.index, receivedAt: Infinity });
    this.event(from, (state) => {
      state.sent[to]!++;
      change(state);
    });
    message.tag = machine.tag?.(message);
    // Causal delivery is given here. A real layer for it puts an n by n matrix on each message.
    this.costs.addedBytes +=
      bytesOf(message.tag) + (this.#channels === 'causal' ? 4 * this.n ** 2 : 0);
    this.#carry(from, to, this.random, () => this.#arrive(message, false));
  }

  receive(message: Message, change: (state: LocalState) => void) {
    const { id, from, to } = message;
    this.machines[to]!.receiving?.(message);
    this.traces[id]!.receivedAt = this.states[to]!.index;
    this.event(to, (state) => {
      state.received[from]!++;
      change(state);
    });
  }

  #arrive(message: Message, waited: boolean) {
    const verdict = this.machines[message.to]!.admit?.(message) ?? 'now';
    if (verdict === 'now') this.onReceive(message);
    else if (verdict === 'never') this.traces[message.id]!.dropped = true;
    else {
      if (!waited) this.costs.delayed++;
      this.clock.after(0.5, () => this.#arrive(message, true));
    }
  }

  /** Delivering to each process in the order of sending is one way to be causal. */
  #carry(from: number, to: number, random: Random, deliver: () => void) {
    let at = this.clock.now() + 0.1 + random.delay(DELAY_MAX_MS - 0.1);
    if (this.#channels !== 'any') {
      const key = this.#channels === 'fifo' ? from * this.n + to : to;
      at = Math.max(at, (this.#lastArrival.get(key) ?? 0) + 1e-4);
      this.#lastArrival.set(key, at);
    }
    this.clock.after(at - this.clock.now(), deliver);
  }
}
