import { channel } from 'node:diagnostics_channel';
import type { TransportObserver } from './transport.js';

/** Subscribes to diagnostics channels by name, and returns the function that undoes it. */
export function subscribeAll<M>(
  { failed }: TransportObserver,
  listeners: Record<string, (message: M) => void>,
): () => void {
  const undos = Object.entries(listeners).map(([name, listener]) => {
    const source = channel(name);
    // An exception in a subscriber would be an uncaughtException.
    const guarded = (message: unknown): void => {
      try {
        listener(message as M);
      } catch (error) {
        failed(error);
      }
    };
    source.subscribe(guarded);
    return () => source.unsubscribe(guarded);
  });
  return () => {
    for (const undo of undos) undo();
  };
}
