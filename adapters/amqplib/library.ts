/**
 * The layer of amqplib that its promise and callback APIs share, alike in 0.10 and 2. There every way
 * to publish or acknowledge is one call, and answers are seen in the order of the wire.
 */

import type { EventEmitter } from 'node:events';
import type { AnyFunction } from '../../src/index.js';

const method = (classId: number, methodId: number): number => (classId << 16) + methodId;

export const QUEUE_DECLARE = method(50, 10);
export const QUEUE_PURGE = method(50, 30);
export const QUEUE_DELETE = method(50, 40);
export const QOS = method(60, 10);
export const CONSUME = method(60, 20);
export const CANCEL = method(60, 30);
export const CANCEL_OK = method(60, 31);
export const GET = method(60, 70);
export const GET_OK = method(60, 71);
export const ACK = method(60, 80);
export const REJECT = method(60, 90);
export const RECOVER = method(60, 110);
export const NACK = method(60, 120);

/** A pseudo-queue. The broker adds a suffix to it in the request that it delivers. */
export const DIRECT_REPLY = 'amq.rabbitmq.reply-to';

/** The fields of all AMQP methods together. Any one method has only some of them. */
export interface Fields {
  queue: string;
  exchange: string;
  routingKey: string;
  consumerTag: string;
  deliveryTag: number;
  prefetchCount: number;
  messageCount: number;
  consumerCount: number;
  arguments?: Record<string, unknown>;
  redelivered?: boolean;
  requeue?: boolean;
  multiple?: boolean;
  passive?: boolean;
  durable?: boolean;
  exclusive?: boolean;
  autoDelete?: boolean;
  noAck?: boolean;
  global?: boolean;
}

export interface Properties {
  correlationId?: string | undefined;
  expiration?: string | undefined;
  priority?: number | undefined;
  headers?: Record<string, unknown> | undefined;
  replyTo?: string | undefined;
}

export interface Message {
  fields: Fields;
  properties: Properties;
  content: Buffer;
}

export interface Frame {
  id?: number;
  fields: Fields;
}

export interface RawChannel extends EventEmitter {
  consumers: Map<string, unknown>;
  accept(frame: Frame): unknown;
  sendImmediately: AnyFunction;
  sendOrEnqueue(method: number, fields: Fields, reply: AnyFunction): unknown;
  sendMessage: AnyFunction;
  pushConfirmCallback: AnyFunction;
  dispatchMessage(fields: Fields, message: Message | null): unknown;
  unregisterConsumer: AnyFunction;
  checkQueue: AnyFunction;
  prefetch: AnyFunction;
  consume: AnyFunction;
  /** Only a confirm channel has it. */
  waitForConfirms?: AnyFunction;
  close: AnyFunction;
}

interface RawConnection extends EventEmitter {
  serverProperties?: { product?: string; cluster_name?: string };
  channels: ({ channel: RawChannel } | null)[];
  channelMax: number;
  expectSocketClose?: boolean;
  freshChannel: AnyFunction;
}

/** What `connect` gives. */
export interface Model {
  connection: RawConnection;
  createChannel: AnyFunction;
  close: AnyFunction;
}

/** What `connect` gives in version 2 with `recovery`. */
export interface RecoveringModel {
  _core: { _model: Model | null; _openModel(): Promise<Model> };
  close: AnyFunction;
}

/** Calls a method of either API, which uses the callback or returns a promise. */
export function ask<T>(
  start: (callback: (error: unknown, value: T) => void) => unknown,
): Promise<T> {
  return new Promise((resolve, reject) => {
    const result = start((error, value) => (error ? reject(error) : resolve(value)));
    (result as Partial<PromiseLike<T>> | undefined)?.then?.(resolve, reject);
  });
}

export const STREAM_OFFSET = 'x-stream-offset';

/** What a connection has learnt of a queue's type. The broker never says it. */
export type Kind = 'classic' | 'stream' | undefined;

/** A durable queue with no stated type has its vhost's default, which may be any. */
export function declaredKind({ arguments: given, durable, exclusive, autoDelete }: Fields): Kind {
  const type = given?.['x-queue-type'];
  if (type === 'classic' || type === 'stream') return type;
  return type === undefined && (!durable || exclusive || autoDelete) ? 'classic' : undefined;
}

/** A stream sets this header on each delivery. An application may also forward it to any queue. */
export function offsetOf({ headers }: Properties): number | undefined {
  const offset = headers?.[STREAM_OFFSET];
  return typeof offset === 'number' ? offset : undefined;
}

/** A consumer's position in a stream. */
export interface Reader {
  /** The offset of its latest delivery. */
  offset?: number | undefined;
  /** The broker leaves some messages out for it, so it may never get the last one. */
  filtered: boolean;
}
