import { formatIncident, type Incident, type IncidentTask, type IncidentWait } from 'stillpoint';
import { expect, test } from 'vitest';

const at = (name: string, file: string, line: number) => ({
  function: name,
  file,
  line,
  column: 1,
});

function task(
  id: string,
  service: string,
  name: string,
  wait: Partial<IncidentWait>,
): IncidentTask {
  const waits: IncidentWait[] = [{ kind: 'call', label: '', tasks: [], stack: [], ...wait }];
  return { id, service, instance: service, name, kind: 'handler', holds: [], waits };
}

function example(): Incident {
  const tasks = Array.from({ length: 10 }, (_, n) => [
    task(`order${n}`, 'orders', 'GET /orders/:id', {
      kind: 'slot',
      resource: 'db',
      site: at('findOrder', 'src/orders.ts', 8),
    }),
    task(`charge${n}`, 'billing', 'POST /charge', {
      tasks: [`order${n}`],
      site: at('loadOrder', 'src/charge.ts', 17),
    }),
    {
      ...task(`checkout${n}`, 'orders', 'POST /checkout', {
        tasks: [`charge${n}`],
        site: at('chargeCard', 'src/checkout.ts', 42),
      }),
      holds: [{ resource: 'db', weight: 1, manual: false }],
    },
  ]).flat();
  const db = { id: 'db', service: 'orders', instance: 'orders', name: 'db', kind: 'pool' };
  return {
    format: 1,
    id: 'incident',
    kind: 'deadlock',
    verdict: 'confirmed',
    services: ['orders', 'billing'],
    resources: [{ ...db, capacity: 10, held: 10, waiters: 223 }],
    tasks,
    blockedBehind: 213,
    inferences: [],
    detectedAt: '2026-01-01T00:00:00.000Z',
  };
}

test('tells the cycle in order from the holder, with tasks that are alike told once', () => {
  expect(formatIncident(example())).toBe(`Deadlock (confirmed) across orders and billing

  orders   POST /checkout
           holds pool "db" (10 of 10, 10 requests alike)
           waits for billing POST /charge                        at chargeCard (src/checkout.ts:42)
  billing  POST /charge
           waits for orders GET /orders/:id (10 requests alike)  at loadOrder (src/charge.ts:17)
  orders   GET /orders/:id
           waits for pool "db" (10 requests alike)               at findOrder (src/orders.ts:8)

  213 more requests are blocked behind it.`);
});

test('a suspicion names what it rests on', () => {
  const inferences = [{ kind: 'race' as const, message: 'a race may end it' }];
  const text = formatIncident({ ...example(), verdict: 'suspected', inferences, blockedBehind: 1 });
  expect(text).toMatch(/^Deadlock \(suspected\)/);
  expect(text).toContain('Not confirmed, because:\n  - a race may end it\n\n  1 more request is');
});

test.each([
  ['cleared', 'Resolved after 2.5 s: Deadlock'],
  ['lost', 'Lost from sight after 2.5 s'],
] as const)('an incident that was %s says so', (resolution, opening) => {
  const text = formatIncident({ ...example(), resolution, resolvedAt: '2026-01-01T00:00:02.500Z' });
  expect(text.slice(0, opening.length)).toBe(opening);
  expect(text).not.toContain('blocked behind');
});

test('control characters in any name are spelt out', () => {
  const odd = '\u001b[2J\r\n\u009b\u202e';
  const incident = { ...example(), inferences: [{ kind: 'race', message: '' }] };
  const names = ['service', 'name', 'file', 'function', 'message'];
  const marked = JSON.parse(JSON.stringify(incident), (key, value) =>
    names.includes(key) ? value + odd : value,
  );
  const text = formatIncident({ ...marked, services: [odd] });
  expect(text.replaceAll('\n', '')).toMatch(/^[ -~]+$/);
  expect(text.split('\n')).toHaveLength(formatIncident(incident as Incident).split('\n').length);
  expect(text).toContain('POST /checkout\\u001b[2J\\u000d\\u000a\\u009b\\u202e');
});
