import { channel } from 'node:diagnostics_channel';
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Consent } from '../protocol/entries.js';
import { shorten } from '../protocol/limits.js';
import { parseUplinkUrl } from '../transport/address.js';
import { checkToken } from '../transport/token.js';
import { Arguments } from '../util/arguments.js';
import { attempt } from '../util/errors.js';
import { badSetting, parseDuration, parseFlag, parseList, unquote } from '../util/settings.js';
import type { AgentOptions } from './api/agent-types.js';

export interface Settings {
  service: string;
  coordinators: URL[];
  token: string | undefined;
  graceMs: number;
  suspectAfterMs: number;
  stallAfterMs: number;
  break: Consent;
  capture: AgentOptions['capture'];
}

const OPTIONS = [
  'service',
  'coordinator',
  'token',
  'graceMs',
  'suspectAfterMs',
  'stallAfterMs',
  'break',
  'capture',
];

const CONSENTS: readonly Consent[] = ['never', 'confirmed', 'suspected'];

/** Published just before an agent starts, by any copy of this package, so that the hook can make way. */
export const agentStarting = channel('stillpoint:agent:starting');

/** An empty variable counts as unset. */
export function fromEnvironment(name: string): string | undefined {
  return unquote(process.env[name] ?? '') || undefined;
}

export interface EnvironmentVariable<T> {
  name: string;
  fallback: T;
  parse(text: string, name: string): T;
}

export function readVariable<T>({ name, fallback, parse }: EnvironmentVariable<T>): T {
  const text = fromEnvironment(name);
  return text === undefined ? fallback : parse(text, name);
}

function parseConsent(text: string, name: string): Consent {
  const consent = CONSENTS.find((word) => word === text.toLowerCase());
  if (consent) return consent;
  const flag = attempt(() => parseFlag(text, name));
  if (flag === undefined) throw badSetting(name, 'never, confirmed or suspected', text);
  return flag ? 'confirmed' : 'never';
}

function parseCoordinators(text: string, name: string): URL[] {
  return parseList(text).map((item) => parseUplinkUrl(item, name));
}

/** The options whose defaults come from a variable that can be mistyped. */
export const VARIABLES = {
  coordinator: { name: 'STILLPOINT_COORDINATOR', fallback: [], parse: parseCoordinators },
  graceMs: { name: 'STILLPOINT_GRACE_MS', fallback: 10, parse: parseDuration },
  suspectAfterMs: { name: 'STILLPOINT_SUSPECT_AFTER_MS', fallback: 1000, parse: parseDuration },
  stallAfterMs: { name: 'STILLPOINT_STALL_AFTER_MS', fallback: 30_000, parse: parseDuration },
  break: { name: 'STILLPOINT_BREAK', fallback: 'never' as Consent, parse: parseConsent },
};

function packageName(): string | undefined {
  const script = process.argv[1];
  let folder = script && !script.includes('node_modules') ? dirname(script) : process.cwd();
  for (; ; folder = dirname(folder)) {
    const file = join(folder, 'package.json');
    const name: unknown = attempt(() => JSON.parse(readFileSync(file, 'utf8').trim()).name);
    if (typeof name === 'string' && name !== '') return name;
    if (folder === dirname(folder)) return undefined;
  }
}

function coordinators(option: AgentOptions['coordinator'], check: Arguments): URL[] {
  if (option === undefined) return readVariable<URL[]>(VARIABLES.coordinator);
  return [option].flat().map((value) => {
    const ok = typeof value === 'string' || value instanceof URL;
    check.expect(ok, 'coordinator to be a URL or an array of URLs', value);
    return parseUplinkUrl(value, 'createAgent: coordinator');
  });
}

export function readSettings(options: AgentOptions): Settings {
  const check = new Arguments('createAgent');
  check.options(options, OPTIONS);
  check.optional('text', options, 'service');
  const token = options.token ?? fromEnvironment('STILLPOINT_TOKEN');
  checkToken(check, token);
  check.optional('duration', options, 'graceMs', 'suspectAfterMs', 'stallAfterMs');
  check.optional('callback', options, 'capture');
  check.oneOf('break', options.break ?? 'never', CONSENTS);
  const settings: Settings = {
    service: shorten(
      options.service ??
        fromEnvironment('STILLPOINT_SERVICE') ??
        fromEnvironment('OTEL_SERVICE_NAME') ??
        packageName() ??
        'unnamed',
    ),
    coordinators: coordinators(options.coordinator, check),
    token,
    graceMs: options.graceMs ?? readVariable(VARIABLES.graceMs),
    suspectAfterMs: options.suspectAfterMs ?? readVariable(VARIABLES.suspectAfterMs),
    stallAfterMs: options.stallAfterMs ?? readVariable(VARIABLES.stallAfterMs),
    break: options.break ?? readVariable(VARIABLES.break),
    capture: options.capture,
  };
  agentStarting.publish(undefined);
  return settings;
}
