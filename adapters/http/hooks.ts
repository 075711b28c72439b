import { channel } from 'node:diagnostics_channel';
import type { AdapterKit } from '../../src/index.js';
import { patchLive, type Wrap } from '../../src/util/patch.js';

/** Patches and subscriptions that belong to the process, and serve every agent in it. */
export class Hooks {
  /** Once false, a wrapper that could not be removed must only pass calls through. */
  active = true;
  readonly undos: (() => void)[] = [];

  patch(object: object, key: string, wrap: Wrap, enumerable?: boolean): void {
    const undo = patchLive(object, key, wrap, enumerable);
    if (undo) this.undos.push(undo);
  }

  subscribe<M>(name: string, listener: (message: M) => void): void {
    const source = channel(name);
    source.subscribe(listener as (message: unknown) => void);
    this.undos.push(() => source.unsubscribe(listener as (message: unknown) => void));
  }
}

/** Returns a function that keeps the hooks of `install` in place until the given kit closes. */
export function sharedHooks(install: (hooks: Hooks) => void): (kit: AdapterKit) => void {
  let users = 0;
  let hooks: Hooks;
  return (kit) => {
    if (users === 0) {
      hooks = new Hooks();
      install(hooks);
    }
    users += 1;
    kit.onClose(() => {
      if (--users > 0) return;
      hooks.active = false;
      for (const undo of hooks.undos.splice(0)) undo();
    });
  };
}
