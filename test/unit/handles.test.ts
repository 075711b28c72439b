import { expect, test } from 'vitest';
import { startAgent } from '../support/stillpoint.js';

function membersOf(object: object | null): string[] {
  if (!object || object === Object.prototype) return [];
  const own = Object.getOwnPropertyNames(object).filter((key) => key !== 'constructor');
  return [...own, ...membersOf(Object.getPrototypeOf(object))].sort();
}

test('a handle shows the members that it declares, and no others', async () => {
  const { agent } = startAgent();
  const resource = agent.resource({ name: 'pool', capacity: 1 });
  const channel = agent.channel({ name: 'rpc', delivery: 'queued' });
  const task = channel.receive({ name: 'job' });
  const handles = {
    'acquire clearWaits doubt holds scope': resource,
    'claim own release use weight': task.hold(resource),
    size: resource.holds,
    'call hasState listen queue receive recording send': channel,
    'end enter hold received respond run': task,
    'blockOn channel end ended enter grant link occupy onBreak options request track': channel.call(
      { label: 'lookup' },
    ),
    'close consume': channel.queue({
      name: 'jobs',
      key: 'jobs',
      count: async () => ({ pending: 0 }),
    }),
    'dirty get name set update': agent.variable('balance', 1),
    'bind breaks busy closed control currentWait guard intercept likeLibrary onClose outside patch scope wait warn':
      agent.adapt('test', {}, (kit) => kit),
  };
  for (const [members, handle] of Object.entries(handles)) {
    expect(membersOf(handle).join(' ')).toBe(members);
    expect(JSON.stringify(handle).length).toBeLessThan(20);
  }
});

test('a record always has the same handle', () => {
  const { agent } = startAgent();
  const resource = agent.resource({ name: 'pool', capacity: 1 });
  const channel = agent.channel({ name: 'rpc' });
  const kit = agent.adapt('test', {}, (kit) => kit);
  const call = channel.call({ label: 'lookup' });
  call.request(resource);
  expect([call.grant()]).toEqual([...resource.holds]);
  expect([...resource.holds][0]).toBe([...resource.holds][0]);
  expect(call.enter(() => kit.currentWait())).toBe(call);
  expect(call.channel).toBe(channel);
});
