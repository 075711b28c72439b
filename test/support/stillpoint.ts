import { readFileSync } from 'node:fs';
import { type AgentOptions, createAgent, type Incident } from 'stillpoint';
import { createCoordinator } from 'stillpoint/coordinator';
import { onTestFinished } from 'vitest';

function collect(source: any) {
  const heard: Record<'deadlock' | 'leak' | 'stall' | 'resolved', Incident[]> = {
    deadlock: [],
    leak: [],
    stall: [],
    resolved: [],
  };
  for (const [event, list] of Object.entries(heard)) {
    source.on(event, (incident: Incident) => list.push(incident));
  }
  return heard;
}

/** An agent that closes when the test ends, and the incidents it has heard of. */
export function startAgent(options: AgentOptions = {}) {
  const agent = createAgent({ service: 'test', ...options });
  onTestFinished(() => agent.close());
  return { agent, heard: collect(agent) };
}

/** A coordinator on a free port that closes when the test ends, and the incidents it has raised. */
export async function startCoordinator(options: Parameters<typeof createCoordinator>[0] = {}) {
  const coordinator = await createCoordinator({ port: 0, ...options });
  onTestFinished(() => coordinator.close());
  return { coordinator, heard: collect(coordinator) };
}

/** The number of the line of `file` that ends in `// <tag>`. */
export function lineOf(file: string, tag: string) {
  const index = readFileSync(file, 'utf8')
    .split('\n')
    .findIndex((line) => line.endsWith(`// ${tag}`));
  if (index < 0) throw new Error(`No line of ${file} is tagged ${tag}`);
  return index + 1;
}

/** A promise that is resolved from outside. */
export function gate<T = void>() {
  let open!: (value: T) => void;
  const opened = new Promise<T>((resolve) => (open = resolve));
  return { open, opened };
}
