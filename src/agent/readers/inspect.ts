import type { Inspection } from '../api/agent-types.js';
import { membersOf } from '../ledger/few.js';
import { textOf } from '../ledger/labels.js';
import type { Ledger } from '../ledger/ledger.js';

export function inspect(ledger: Ledger, service: string): Inspection {
  const resources = ledger.resources.list();
  const isDirty = (version: number): boolean => version > ledger.lastRead;
  for (const resource of resources) resource.readCapacity();
  return {
    service,
    instance: ledger.instance,
    tasks: [...ledger.tasks].map((task) => ({
      id: ledger.idOf(task),
      name: textOf(task.name),
      kind: task.kind,
      dirty: isDirty(task.version),
      holds: [...membersOf(task.holds)].map((hold) => hold.resource.name),
      waits: [...membersOf(task.waits)].map((wait) => textOf(wait.label)),
    })),
    resources: resources.map((resource) => ({
      id: ledger.idOf(resource),
      name: resource.name,
      kind: resource.kind,
      dirty: isDirty(Math.max(resource.version, resource.handsVersion)),
      capacity: resource.capacity,
      held: resource.held,
      waiters: resource.waiters.size,
    })),
    channels: ledger.channels.list().map(({ name, version, sent, received, pending }) => ({
      name,
      dirty: isDirty(version),
      sent,
      received,
      pending,
    })),
    variables: [...ledger.variables.values()].map(({ name, value, version }) => ({
      name,
      dirty: isDirty(version),
      value,
    })),
  };
}
