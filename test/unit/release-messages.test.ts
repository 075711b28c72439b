// What the last release sent and stored, as recorded by test/support/record-release.ts.
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { Roll } from '../../src/coordinator/fleet/roll.js';
import { StreamHistory } from '../../src/coordinator/fleet/stream-history.js';
import { fromClient, toClient } from '../../src/protocol/client.js';
import { decode, toAgent, toCoordinator } from '../../src/protocol/schemas.js';
import { downward, upward } from '../../src/transport/nats-protocol.js';

const recorded: { direction: string; message: any }[] = readFileSync(
  'test/end-to-end/fixtures/release/messages-28a04fe.jsonl',
  'utf8',
)
  .trim()
  .split('\n')
  .map((line) => JSON.parse(line));

const messagesOf = (wanted: string): any[] =>
  recorded.filter(({ direction }) => direction === wanted).map(({ message }) => message);

describe.each<[string, any, string]>([
  ['toCoordinator', toCoordinator, 'ask found goodbye hello listening reply request'],
  // Only a fellow agent in a fleet sends an agent a `reply`, so those are among the hops.
  ['toAgent', toAgent, 'answered notice unwatch wave welcome'],
  ['fromClient', fromClient, 'call cancel'],
  ['toClient', toClient, 'error incident progress result violation'],
  ['upward', upward, 'heartbeat hello reply'],
  ['downward', downward, 'elected hop:reply hop:wave reset session session:wave session:welcome'],
])('%s', (direction, schema, types) => {
  const messages = messagesOf(direction);

  test('the recording has each type', () => {
    const found = messages.map(
      ({ type, kind, message }) =>
        type ?? ([kind, message?.type].filter(Boolean).join(':') || 'heartbeat'),
    );
    expect(found).toEqual(expect.arrayContaining(types.split(' ')));
  });

  test("today's schema accepts every message, and drops nothing from it", () => {
    for (const message of messages)
      expect(decode(schema, JSON.stringify(message))).toMatchObject(message);
  });
});

function storedAs(direction: string): { data: Buffer; value: any } {
  const data = Buffer.from(messagesOf(direction)[0], 'base64');
  return { data, value: JSON.parse(gunzipSync(data).toString()).value };
}

test("a fleet's history opens", async () => {
  const { data, value } = storedAs('fleetHistory');
  const streams = {
    info: async () => ({ state: { first_seq: 1, last_seq: 1 } }),
    getMessage: async () => ({ data }),
  };
  const history = new StreamHistory(
    {} as never,
    { streams } as never,
    { stream: 's', subject: 's' },
    () => {},
  );
  await history.catchUp();
  expect(history.open()).toMatchObject([value]);
});

test("a fleet's list of agents opens", async () => {
  const { data, value } = storedAs('fleetRoll');
  const bucket = { get: async () => ({ operation: 'PUT', value: data }) };
  expect(value).toHaveLength(10);
  expect(await new Roll(bucket as never).read()).toEqual(value);
});
