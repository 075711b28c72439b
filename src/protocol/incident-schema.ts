import * as v from 'valibot';
import type { Incident } from './incident.js';
import {
  amount,
  count,
  flag,
  front,
  id,
  ids,
  type Schema,
  site,
  taskKind,
  text,
} from './schema-parts.js';
import { telemetry, trace } from './telemetry-schemas.js';

const identity = { id, service: text, instance: id, name: text };

export const incidentSchema: Schema<Incident> = v.object({
  format: v.literal(1),
  id,
  kind: v.picklist(['deadlock', 'leak', 'stall']),
  verdict: v.picklist(['confirmed', 'suspected']),
  services: v.array(text),
  resources: v.array(
    v.object({
      ...identity,
      kind: text,
      capacity: amount,
      held: amount,
      waiters: count,
      note: v.optional(text),
      stillMs: v.optional(amount),
      front,
    }),
  ),
  tasks: v.array(
    v.object({
      ...identity,
      kind: taskKind,
      ended: v.optional(flag),
      trace,
      holds: v.array(
        v.object({ resource: id, weight: amount, manual: flag, site: v.optional(site) }),
      ),
      waits: v.array(
        v.object({
          kind: v.picklist(['slot', 'call', 'tasks', 'unknown']),
          label: text,
          resource: v.optional(id),
          tasks: ids,
          site: v.optional(site),
          stack: v.array(site),
        }),
      ),
    }),
  ),
  blockedBehind: count,
  inferences: v.array(
    v.object({
      kind: v.picklist(['not-awaited', 'race', 'manual-hold', 'resource', 'link']),
      message: text,
    }),
  ),
  victim: v.optional(id),
  telemetry,
  detectedAt: text,
  resolvedAt: v.optional(text),
  resolution: v.optional(v.picklist(['cleared', 'broken', 'lost'])),
  supersededBy: v.optional(id),
});
