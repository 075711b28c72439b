import type { Incident } from '../protocol/incident.js';
import { IncidentEmitter } from '../telemetry/incidents.js';
import { measureQueues } from '../telemetry/metrics.js';
import { meterProvider } from '../telemetry/sdk.js';
import { trim } from '../util/collections.js';
import { type Label, textOf } from './ledger/labels.js';
import type { Ledger } from './ledger/ledger.js';
import { outsideTasks } from './tracking/context.js';

const KINDS_MAX = 100;
const EXPORT_PATH = /\/(v1\/(traces|metrics|logs)|api\/v2\/spans)$/;

/** Exporters suppress tracing, but so may an application. The request's path tells an export from its work. */
export function isExport(label: Label): boolean {
  return EXPORT_PATH.test(textOf(label));
}

/** What one agent gives to OpenTelemetry. */
export class AgentTelemetry {
  readonly #incidents: IncidentEmitter;
  /** A kind that once had waiters goes on being reported, so that its gauge falls back to zero. */
  readonly #waiters = new Map<string, number>();
  #stop: (() => void) | undefined;

  constructor(
    private readonly ledger: Ledger,
    private readonly service: string,
  ) {
    this.#incidents = new IncidentEmitter(ledger.instance);
  }

  emit(incident: Incident): void {
    outsideTasks(() => this.#incidents.emit(incident));
  }

  /** Called whenever there are waiters, since an SDK may register at any time. */
  measure(): void {
    if (this.#stop || !meterProvider()) return;
    this.#stop = measureQueues(() => {
      const waiters = this.#waiters;
      for (const kind of waiters.keys()) waiters.set(kind, 0);
      for (const resource of this.ledger.contended) {
        waiters.set(resource.kind, (waiters.get(resource.kind) ?? 0) + resource.waiters.size);
      }
      trim(waiters, KINDS_MAX);
      return { service: this.service, waiters };
    });
  }

  close(): void {
    this.#stop?.();
  }
}
