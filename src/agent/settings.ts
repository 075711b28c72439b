import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { Consent } from '../protocol/entries.js';
import { shorten } from '../protocol/limits.js';
import { parseCoordinatorUrl } from '../transport/address.js';
import { Arguments } from '../util/arguments.js';
import type { AgentOptions } from './agent-api.js';
import { attempt } from './ledger/ledger.js';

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

function fromEnvironment(name: string): string | undefined {
  return process.env[name]?.trim() || undefined;
}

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
  if (option === undefined) {
    const listed = fromEnvironment('STILLPOINT_COORDINATOR')?.split(',') ?? [];
    return listed
      .filter((text) => text.trim() !== '')
      .map((text) => parseCoordinatorUrl(text, 'STILLPOINT_COORDINATOR'));
  }
  return [option].flat().map((value) => {
    const ok = typeof value === 'string' || value instanceof URL;
    check.expect(ok, 'coordinator to be a URL or an array of URLs', value);
    return parseCoordinatorUrl(value, 'createAgent: coordinator');
  });
}

export function readSettings(options: AgentOptions): Settings {
  const check = new Arguments('createAgent');
  check.options(options, OPTIONS);
  check.optional('text', options, 'service', 'token');
  check.optional('duration', options, 'graceMs', 'suspectAfterMs', 'stallAfterMs');
  check.optional('callback', options, 'capture');
  check.oneOf('break', options.break ?? 'never', ['never', 'confirmed', 'suspected']);
  return {
    service: shorten(
      options.service ??
        fromEnvironment('STILLPOINT_SERVICE') ??
        fromEnvironment('OTEL_SERVICE_NAME') ??
        packageName() ??
        'unnamed',
    ),
    coordinators: coordinators(options.coordinator, check),
    token: options.token ?? fromEnvironment('STILLPOINT_TOKEN'),
    graceMs: options.graceMs ?? 10,
    suspectAfterMs: options.suspectAfterMs ?? 1000,
    stallAfterMs: options.stallAfterMs ?? 30_000,
    break: options.break ?? 'never',
    capture: options.capture,
  };
}
