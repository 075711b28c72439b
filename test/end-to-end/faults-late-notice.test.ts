import { expect, onTestFinished, test } from 'vitest';
import { HeardIncidents } from '../../src/agent/heard-incidents.js';

/** What an agent passes on when a second coordinator raises what the first has resolved. */
function hearLate(resolution: string) {
  // This agent's call is still under way, as it is while the other tasks unwind.
  const ledger: any = {
    tasks: [{ waits: ['call'] }],
    contended: [],
    servers: [],
    claims: [],
    idOf: String,
    clock: { after: () => () => {} },
  };
  const passedOn: string[] = [];
  const heard = new HeardIncidents(ledger, (incident) =>
    passedOn.push(incident.resolution ?? 'raised'),
  );
  onTestFinished(() => heard.close());
  const incident: any = { id: 'one', kind: 'deadlock', verdict: 'confirmed' };
  for (const change of [{}, { resolvedAt: new Date().toISOString(), resolution }, {}]) {
    heard.notice({ type: 'notice', incident: { ...incident, ...change }, anchors: ['call'] });
  }
  return passedOn;
}

test('a slower coordinator does not raise again a deadlock that has been broken', () => {
  expect(hearLate('broken')).toEqual(['raised', 'broken']);
});

test('a deadlock that was given up as lost can be raised again', () => {
  expect(hearLate('lost')).toEqual(['raised', 'lost', 'raised']);
});
