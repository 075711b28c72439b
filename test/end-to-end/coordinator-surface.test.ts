import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { connect } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { startCoordinator } from '../support/stillpoint.js';

const CONNECTION = 'check close detect drained invariants record snapshot url virtualTime'.split(
  ' ',
);

/** Every property, own or inherited, that a plain EventEmitter lacks. */
function membersOf(object: object | null): string[] {
  if (!object) return [];
  const own = Object.getOwnPropertyNames(object).filter((name) => !(name in new EventEmitter()));
  return [...own, ...membersOf(Object.getPrototypeOf(object))].sort();
}

test('a coordinator and a connection show only what they declare', async () => {
  const token = 'a-token-that-must-not-show';
  const { coordinator } = await startCoordinator({ token });
  const connection = await connect(coordinator.url, { token });
  onTestFinished(() => connection.close());
  expect(membersOf(connection)).toEqual(CONNECTION);
  expect(membersOf(coordinator)).toEqual([...CONNECTION, 'invariant'].sort());
  for (const each of [coordinator, connection])
    expect(JSON.stringify(each) + inspect(each, { depth: null })).not.toContain(token);
});
