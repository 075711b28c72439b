import type { AdapterOptions, Agent } from '../../src/index.js';
import { Arguments } from '../../src/util/arguments.js';

/** An adapter's wrong argument is most often another library's object, so only its kind is told. */
function kindOf(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  return typeof value === 'object' ? 'an object of another kind' : `a ${typeof value}`;
}

export const argumentsOf = (caller: string): Arguments => new Arguments(caller, kindOf);

export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown>)?.[name] === 'function');
}

/** Checks the two arguments that all adapters share. The result can check further options. */
export function checkAdapterArguments(
  caller: string,
  agent: Agent,
  options: AdapterOptions,
): Arguments {
  const check = argumentsOf(caller);
  check.expect(hasMethods(agent, 'adapt'), 'an agent from createAgent() first', agent);
  check.expect(typeof options === 'object' && options !== null, 'options to be an object', options);
  check.optional('text', options, 'name');
  check.optional('callback', options, 'relevant');
  return check;
}
