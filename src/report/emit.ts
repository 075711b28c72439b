import type { EventEmitter } from 'node:events';
import type { Incident } from '../protocol/incident.js';
import { plain } from './terminal.js';

export function eventOf(incident: Incident): Incident['kind'] | 'resolved' {
  return incident.resolvedAt === undefined ? incident.kind : 'resolved';
}

export function printWarning(message: string): void {
  console.error('%s', `stillpoint: ${plain(message)}`);
}

/** A listener that throws or rejects must neither stop detection nor take the application down. */
export function emitSafely(emitter: EventEmitter, event: string, value: unknown): void {
  const failed = (error: unknown): void =>
    printWarning(
      `a '${event}' listener failed: ${error instanceof Error ? error.message : 'not an Error'}`,
    );
  for (const listener of emitter.rawListeners(event)) {
    try {
      const result: unknown = Reflect.apply(listener, emitter, [value]);
      if (result instanceof Promise) result.catch(failed);
    } catch (error) {
      failed(error);
    }
  }
}
