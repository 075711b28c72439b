import type { Clock } from '../../src/util/clock.js';

/** The one interface of every algorithm here. Process 0 starts, and gives the answer. */

export interface Message {
  id: number;
  from: number;
  to: number;
  kind: 'transfer' | 'request' | 'grant' | 'cancel';
  /** A transfer's virtual time, or the number of the request that the others concern. */
  stamp: number;
  /** What the algorithm has added to it. */
  tag?: any;
}

export interface LocalState {
  /** How many events it has had. */
  index: number;
  active: boolean;
  /** Virtual time. Infinity while it is idle. */
  clock: number;
  /** By peer. */
  sent: number[];
  received: number[];
  grantsSent: number[];
  grantsReceived: number[];
  /** The grants that it still needs, the peers that it has asked, and those that it owes one. */
  need: number;
  waiting: number[];
  owed: number[];
}

export type Answer =
  | { cut: number[]; inTransit?: number[]; inTransitCount?: number }
  | { terminated: true }
  | { virtualTime: number }
  | { deadlocked: true };

export interface Host {
  id: number;
  n: number;
  peers: number[];
  clock: Clock & { turn: number };
  /** How far this process's wall clock is off. */
  skewMs: number;
  /** A copy. */
  local(): LocalState;
  send(to: number, control: any): void;
  answer(answer: Answer): void;
}

export interface Machine {
  start?(): void;
  control?(from: number, control: any): void;
  /** While true, the application may not send there. */
  holds?(to: number): boolean;
  /** Just before the event of sending. */
  sending?(to: number): void;
  /** Just after it. */
  tag?(message: Message): unknown;
  admit?(message: Message): 'now' | 'later' | 'never';
  /** Just before the event of receiving. */
  receiving?(message: Message): void;
  /** After every event. */
  changed?(): void;
}

export interface Algorithm {
  name: string;
  question: 'snapshot' | 'termination' | 'virtual time' | 'deadlock';
  workload: 'transfers' | 'rpc' | 'k-of-m' | 'buffers';
  /** The order that it needs, of its own messages and the application's together. */
  channels: 'any' | 'fifo' | 'causal';
  /** Ways in which it has been published wrongly, which `create` can reproduce and a random run shows. */
  slips?: string[];
  create(host: Host, slip?: string): Machine;
}

export const BUFFER_SIZE = 2;
export const DELAY_MAX_MS = 10;

export const sum = (values: number[]) => values.reduce((a, b) => a + b, 0);
export const zeros = (n: number): number[] => Array(n).fill(0);

export function broadcast(host: Host, control: object, to = host.peers) {
  for (const peer of to) host.send(peer, control);
}

/** Gathers one report from each process at process 0. Feed it every control message. */
export function gathering<T>(host: Host, done: (parts: T[]) => void) {
  let parts = new Map<number, T>();
  return {
    report: (part: T) => host.send(0, { part }),
    /** Says whether the message was a report. */
    take(from: number, control: any) {
      if (!('part' in control)) return false;
      if (parts.set(from, control.part).size < host.n) return true;
      const all = zeros(host.n).map((_, id) => parts.get(id)!);
      parts = new Map();
      done(all);
      return true;
    },
  };
}

export interface Saved {
  index: number;
  caught: number[];
}

export function snapshotOf(parts: Saved[]): Answer {
  return { cut: parts.map((part) => part.index), inTransit: parts.flatMap((part) => part.caught) };
}

/** Whether following `next` from some process leads back to it. */
export function hasCycle(next: (number | undefined)[]) {
  return next.some((_, start) => {
    let at = next[start];
    for (let steps = 0; at !== undefined && at !== start && steps < next.length; steps++)
      at = next[at];
    return at === start;
  });
}
