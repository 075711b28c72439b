import type { Agent, AgentOptions } from 'stillpoint';
import { expect } from 'vitest';
import { sleep } from '../support/processes.js';
import { startAgent, startCoordinator } from '../support/stillpoint.js';

/** An agent joined to a coordinator of its own, so that `check()` can prove silence. */
export async function startWatchedAgent(options: AgentOptions = {}) {
  const { coordinator, heard } = await startCoordinator();
  const { agent } = startAgent({ coordinator: coordinator.url, suspectAfterMs: 50, ...options });
  await agent.ready;
  // Joining starts an evaluation, which must not be the one that finds a test's deadlock.
  await coordinator.check();
  return { agent, coordinator, heard };
}

/** Waits until the agent's only resource looks like `expected`. */
export function expectResource(agent: Agent, expected: object) {
  return expect
    .poll(() => agent.inspect().resources, { interval: 5, timeout: 15_000 })
    .toMatchObject([expected]);
}

/** The reasons of the rejections that go unhandled during `run`, kept from vitest's own listener. */
export async function unhandledDuring(run: () => Promise<unknown>) {
  const listeners = process.listeners('unhandledRejection');
  const reasons: unknown[] = [];
  const note = (reason: unknown) => reasons.push(reason);
  process.removeAllListeners('unhandledRejection').on('unhandledRejection', note);
  try {
    await run();
    await sleep(10);
  } finally {
    process.off('unhandledRejection', note);
    for (const listener of listeners) process.on('unhandledRejection', listener);
  }
  return reasons;
}
