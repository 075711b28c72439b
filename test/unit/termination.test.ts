import { expect, test } from 'vitest';
import { TerminationJudge } from '../../src/detection/predicates/termination.js';
import { Roster } from '../../src/detection/waves/roster.js';

/** The receiver answers the second wave, and says goodbye before the sender's answer is in. */
function leaveDuringWave(sent: number) {
  const roster = new Roster({ now: () => 0 } as never);
  const judge = new TerminationJudge({ kind: 'terminated', services: undefined }, roster);
  const idle = (instance: string, sent: number, received: number) => {
    roster.add({ instance, service: instance, addresses: [], silent: false }, false);
    const tallies = [{ channel: 'events', sent, received }];
    const state = { ruledOut: false, dirty: false, version: 1, busy: [], queues: [], tallies };
    return { instance, service: instance, answer: { kind: 'idle' as const, ...state } };
  };
  const [sender, receiver] = [idle('sender', sent, 0), idle('receiver', 0, 1)];
  roster.remove('receiver', { goodbye: receiver.answer.tallies });
  return [judge.judge([], [sender, receiver]), judge.judge([], [sender])] as const;
}

test('the counts of an agent that leaves during a wave do not hide a message on its way', () => {
  const [during, after] = leaveDuringWave(2);
  expect(during.reasons).not.toEqual([]);
  expect(after.reasons).toEqual(['channel "events" has 2 sent and 1 received']);
});

test('with nothing on its way, the next evaluation finds termination', () => {
  expect(leaveDuringWave(1)[1].reasons).toEqual([]);
});
