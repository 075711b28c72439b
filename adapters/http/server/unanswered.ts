import { realClock, type Task } from '../../../src/index.js';

/** Longer than a handler is likely to work for a client that has left. */
export const UNANSWERED_MS = 30_000;
const UNANSWERED_MAX = 10_000;

/** The tasks of requests that have lost their connection, and that the application has yet to answer. */
export class Unanswered {
  /** Oldest first, each with the function that cancels its timer. */
  private readonly tasks = new Map<Task, () => void>();

  /** Ends the task after `limitMs`, unless `end` is called first. */
  keep(task: Task, limitMs: number): void {
    if (this.tasks.size >= UNANSWERED_MAX) this.end(this.tasks.keys().next().value as Task);
    this.tasks.set(
      task,
      realClock.after(limitMs, () => this.end(task)),
    );
  }

  end(task: Task): void {
    this.tasks.get(task)?.();
    this.tasks.delete(task);
    task.end();
  }

  close(): void {
    for (const task of this.tasks.keys()) this.end(task);
  }
}
