import { fileURLToPath } from 'node:url';
import type { AgentOptions, Incident, Inspection } from 'stillpoint';
import { messageFrom, startProgram, until } from '../support/processes.js';

export const serviceFile = fileURLToPath(new URL('fixtures/scripted-service.mjs', import.meta.url));

/** The name of one of the fixture's `steps`, then its arguments. */
export type Step = [name: string, ...args: unknown[]];

export interface ServiceOptions {
  express?: 4 | 5;
  client?: 'axios' | 'fetch' | 'http';
  /** The number of slots of each lock. */
  locks?: Record<string, number>;
  agent?: AgentOptions;
}

interface State extends Inspection {
  arrived: Record<string, number>;
  connections: number;
  heard: { event: string; incident: Incident }[];
}

export const SUSPECT_AFTER_MS = 50;
export type Service = Awaited<ReturnType<typeof startService>>;

/** A real Express service in its own process, joined to the coordinator, with no routes yet. */
export async function startService(
  coordinator: string,
  service: string,
  options: ServiceOptions = {},
) {
  const agent = { service, coordinator, suspectAfterMs: SUSPECT_AFTER_MS, ...options.agent };
  const program = startProgram(serviceFile, { args: [JSON.stringify({ ...options, agent })] });
  const { url } = await messageFrom(program, (message) => message.url);
  let sent = 0;
  const ask = async (command: string, ...args: unknown[]) => {
    const id = ++sent;
    program.child.send({ id, command, args });
    return (await messageFrom(program, (message) => message.id === id)).result;
  };
  const state = (): Promise<State> => ask('state');
  return {
    url: url as string,
    program,
    state,
    route: (path: string, ...script: Step[]) => ask('route', path, script),
    open: (gate: string) => ask('open', gate),
    /** The step that calls this service. */
    call: (path: string, settings = {}): Step => ['call', url + path, settings],
    /** The status of a request from outside, or 0 if the service goes away first. */
    get: (path: string, headers = {}) =>
      fetch(url + path, { headers })
        .then((response) => response.text().then(() => response.status))
        .catch(() => 0),
    reached: (gate: string, count = 1) =>
      until(async () => (await state()).arrived[gate] === count, `${count} at gate ${gate}`),
    queued: (lock: string, count = 1) =>
      until(
        async () => (await state()).resources.some((r) => r.name === lock && r.waiters === count),
        `${count} in line for ${lock}`,
      ),
  };
}
