import type { Properties } from './library.js';

/** What `time` is given. Both parts are copies, which are made only if they are read. */
export interface TimedMessage {
  readonly content: Buffer;
  readonly properties: {
    headers?: Record<string, unknown> | undefined;
    timestamp?: number | undefined;
    [name: string]: unknown;
  };
}

/** When sending, the library keeps these in one object with the fields that route the message. */
const PROPERTIES = [
  'contentType',
  'contentEncoding',
  'headers',
  'deliveryMode',
  'priority',
  'correlationId',
  'replyTo',
  'expiration',
  'messageId',
  'timestamp',
  'type',
  'userId',
  'appId',
  'clusterId',
];

function copyOf(value: unknown): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (Array.isArray(value)) return value.map(copyOf);
  const entries: [string, unknown][] = [];
  // The library sends inherited keys too, and puts the application's headers in a prototype.
  for (const key in value) entries.push([key, copyOf(Reflect.get(value, key))]);
  return Object.fromEntries(entries);
}

export function timedMessage(content: Buffer, properties: Properties): TimedMessage {
  let ownContent: Buffer | undefined;
  let ownProperties: TimedMessage['properties'] | undefined;
  return {
    get content(): Buffer {
      ownContent ??= Buffer.from(content);
      return ownContent;
    },
    get properties(): TimedMessage['properties'] {
      ownProperties ??= Object.fromEntries(
        PROPERTIES.map((name) => [name, copyOf(Reflect.get(properties, name))]),
      );
      return ownProperties;
    },
  };
}
