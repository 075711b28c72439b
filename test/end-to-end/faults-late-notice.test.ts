import { expect, onTestFinished, test } from 'vitest';
import { Ledger } from '../../src/agent/ledger/ledger.js';
import { TaskRecord, WaitRecord } from '../../src/agent/ledger/records.js';
import { HeardIncidents } from '../../src/agent/uplink/heard-incidents.js';
import { Scheduler } from '../simulation/scheduler.js';

/** What an agent passes on when a second coordinator raises what the first has resolved. */
function hearLate(resolution: string) {
  // This agent's call is still under way, as it is while the other tasks unwind.
  const ledger = new Ledger('a', new Scheduler());
  const task = new TaskRecord(ledger, 'task', 'caller', undefined);
  const anchors = [ledger.idOf(new WaitRecord(ledger, task, 'call'))];
  task.waveNotes.explained = true;
  const passedOn: string[] = [];
  const heard = new HeardIncidents(ledger, (incident) =>
    passedOn.push(incident.resolution ?? 'raised'),
  );
  onTestFinished(() => heard.close());
  const incident: any = { id: 'one', kind: 'deadlock', verdict: 'confirmed' };
  for (const change of [{}, { resolvedAt: new Date().toISOString(), resolution }, {}]) {
    heard.notice({ type: 'notice', incident: { ...incident, ...change }, anchors });
  }
  return passedOn;
}

test('a slower coordinator does not raise again a deadlock that has been broken', () => {
  expect(hearLate('broken')).toEqual(['raised', 'broken']);
});

test('a deadlock that was given up as lost can be raised again', () => {
  expect(hearLate('lost')).toEqual(['raised', 'lost', 'raised']);
});
