// The last release and today's code, talking to each other.
import { once } from 'node:events';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { messageFrom, startProgram } from '../support/processes.js';
import { loadFrom, releasedBuild, releaseMissing, TODAY } from '../support/release.js';
import { describeUnless } from '../support/servers.js';

type Api = typeof import('stillpoint/coordinator');
type Age = 'old' | 'new';

const SERVICE = 'test/end-to-end/fixtures/release/service.cjs';
const rootOf = (age: Age): string => (age === 'old' ? releasedBuild() : TODAY);
const apiOf = (age: Age): Api => loadFrom(rootOf(age), 'stillpoint/coordinator');

describeUnless(releaseMissing())('beside the last release', () => {
  beforeAll(() => void releasedBuild(), 300_000);

  test.each<[Age, Age, Age]>([
    ['old', 'new', 'new'],
    ['new', 'old', 'old'],
    ['new', 'new', 'old'],
    ['old', 'old', 'new'],
  ])(
    '%s agent, %s coordinator, %s client',
    { timeout: 60_000 },
    async (agentAge, coordinatorAge, clientAge) => {
      const complaints: unknown[] = [];
      const coordinator = await apiOf(coordinatorAge).createCoordinator({
        port: 0,
        onLog: (entry) => entry.event !== 'joined' && complaints.push(entry),
      });
      onTestFinished(() => coordinator.close());
      const client = await apiOf(clientAge).connect(coordinator.url);
      onTestFinished(() => client.close());
      const service = startProgram(SERVICE, { args: [rootOf(agentAge), coordinator.url] });
      await messageFrom(service, ({ done }) => done === 'start');

      service.child.send('deadlock');
      const [incident] = await once(client, 'deadlock');
      expect(incident).toMatchObject({ verdict: 'confirmed', resources: [{ name: 'db' }] });
      const heard = await messageFrom(service, ({ event }) => event === 'deadlock');
      expect(heard.incident.id).toBe(incident.id);
      await expect(client.drained({ signal: AbortSignal.timeout(500) })).rejects.toThrow();

      service.child.send('clear');
      expect(await once(client, 'resolved')).toMatchObject([{ id: incident.id }]);
      await client.drained();

      const whole = { instances: [{ service: 'shop', variables: { clock: 7 } }], missing: [] };
      expect(await client.snapshot()).toMatchObject(whole);
      service.child.send('snapshot');
      expect((await messageFrom(service, ({ done }) => done === 'snapshot')).result).toMatchObject(
        whole,
      );

      // An old client would drop its connection, and this call with it, on a message of a new type.
      const call = client.record({ durationMs: 1000 });
      const stop = coordinator.invariant('never', { test: () => false });
      expect(await once(client, 'violation')).toMatchObject([{ name: 'never' }]);
      stop();
      expect((await call).missing).toEqual([]);
      expect([complaints, service.stderr]).toEqual([[], '']);
    },
  );
});
