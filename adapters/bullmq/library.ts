/** The parts of BullMQ that the adapter uses, protected ones included. Versions 5 and 6 agree. */

import type { EventEmitter } from 'node:events';
import type { AnyFunction } from '../../src/index.js';

/** An ioredis client. */
export interface Client {
  status: string;
  options?: { db?: number };
  condition?: { select?: number } | null;
  isCluster?: boolean;
  nodes(role: 'master'): Client[];
  eval(script: string, keys: number, ...args: (string | number)[]): Promise<unknown>;
  client(subcommand: 'LIST'): Promise<unknown>;
}

export interface Connection extends EventEmitter {
  client: Promise<Client>;
}

interface Backend {
  client?: Promise<Client>;
  blockingConnection?: Connection;
}

/** Version 6 has moved the connections into `backend`. */
export interface Connected extends Backend {
  backend?: Backend;
}

export interface Job {
  id?: string;
  name: string;
  data: unknown;
  opts: {
    attempts?: number;
    timestamp?: number;
    jobId?: string;
    deduplication?: unknown;
    debounce?: unknown;
    repeat?: unknown;
  };
  timestamp: number;
  attemptsStarted: number;
  attemptsMade: number;
  stalledCounter?: number;
  repeatJobKey?: string;
  discarded?: boolean;
  finishedOn?: number;
  queue: Connected & { qualifiedName: string };
  waitUntilFinished: AnyFunction;
  moveToFailed: AnyFunction;
  moveToDelayed: AnyFunction;
  moveToWait: AnyFunction;
  moveToWaitingChildren: AnyFunction;
  retry: AnyFunction;
}

/** What `time` is given. `data` is a copy as Redis holds it, which is made only if it is read. */
export interface TimedJob {
  readonly name: string;
  // biome-ignore lint/suspicious/noExplicitAny: BullMQ gives a job's data this type too.
  readonly data: any;
}

export type TimeOf = (job: TimedJob) => number | undefined;

export interface Target extends Connected {
  opts: { prefix?: string };
  closing?: Promise<void>;
  Job: { prototype: Job };
  close: AnyFunction;
}

export interface Producer extends Target {
  add: AnyFunction;
  addBulk: AnyFunction;
}

export interface Queue extends Producer {
  qualifiedName: string;
  upsertJobScheduler: AnyFunction;
  retryJobs: AnyFunction;
}

export interface Worker extends Target, EventEmitter {
  qualifiedName: string;
  concurrency?: number;
  opts: { prefix?: string; concurrency: number };
  lockManager?: { trackedJobs?: Map<string, { token: string }> };
  getNextJob: AnyFunction;
  processJob: AnyFunction;
  callProcessJob: AnyFunction;
  handleCompleted: AnyFunction;
  handleFailed: AnyFunction;
}

export function backendOf(owner: Connected): Backend {
  return owner.backend ?? owner;
}

/** A qualified name is `prefix:name`. Only the prefix may contain colons. */
export function nameOf(qualifiedName: string): string {
  return qualifiedName.slice(qualifiedName.lastIndexOf(':') + 1);
}
