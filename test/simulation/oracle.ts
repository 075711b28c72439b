import type { TrueTask, TrueWait, World } from './world.js';

/**
 * The deadlocked tasks, straight from the definitions: strike out tasks that can move until none can.
 * With `certain`, only plain awaits and scopes hold anything up.
 */
export function deadlocked(world: World, certain: boolean): Set<TrueTask> {
  const stuck = new Set(world);
  const isStuck = (wait: TrueWait) => {
    if (wait.tasks) {
      return [...wait.tasks.running].filter((task) => !stuck.has(task)).length < wait.tasks.need;
    }
    if (!wait.slots) return false;
    const { resource } = wait.slots;
    let available = resource.capacity;
    for (const hold of resource.holds) {
      if (stuck.has(hold.task) && !(certain && hold.manual)) available -= hold.weight;
    }
    const ahead = resource.ordered
      ? resource.line.slice(0, resource.line.indexOf(wait) + 1)
      : [wait];
    return ahead.some((other) => other.slots!.weight > available);
  };
  for (let changed = true; changed; ) {
    changed = false;
    for (const task of stuck) {
      const waits = [...task.waits];
      const held = certain
        ? waits.some((wait) => wait.awaited === 'seen' && isStuck(wait))
        : waits.length > 0 && waits.every(isStuck);
      if (!held) changed = stuck.delete(task);
    }
  }
  return stuck;
}

/** The task itself and all that it waits on, directly or not. */
export function waitedOn(task: TrueTask): Set<TrueTask> {
  const found = new Set([task]);
  for (const { waits } of found) {
    for (const { slots, tasks } of waits) {
      for (const hold of slots?.resource.holds ?? []) found.add(hold.task);
      for (const other of tasks?.running ?? []) found.add(other);
    }
  }
  return found;
}
