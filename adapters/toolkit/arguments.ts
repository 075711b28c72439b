import type { AdapterOptions, Agent } from '../../src/index.js';

function describe(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  return typeof value === 'object' ? 'an object of another kind' : `a ${typeof value}`;
}

/** Throws the error for a wrong argument unless `ok`. */
export function expectArgument(
  ok: boolean,
  caller: string,
  expected: string,
  actual: unknown,
): asserts ok {
  if (!ok) throw new TypeError(`${caller}: expected ${expected}, got ${describe(actual)}`);
}

export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown>)?.[name] === 'function');
}

/** Checks the two arguments that all adapters share. */
export function checkAdapterArguments(caller: string, agent: Agent, options: AdapterOptions): void {
  expectArgument(hasMethods(agent, 'adapt'), caller, 'an agent from createAgent() first', agent);
  expectArgument(
    typeof options === 'object' && options !== null,
    caller,
    'options to be an object',
    options,
  );
  const { name, relevant } = options;
  expectArgument(
    name === undefined || (typeof name === 'string' && name !== ''),
    caller,
    'name to be a non-empty string',
    name,
  );
  expectArgument(
    relevant === undefined || typeof relevant === 'function',
    caller,
    'relevant to be a function',
    relevant,
  );
}
