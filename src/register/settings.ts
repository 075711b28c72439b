import type { AgentOptions } from '../agent/api/agent-types.js';
import { type EnvironmentVariable, readVariable, VARIABLES } from '../agent/settings.js';
import { messageOf } from '../util/errors.js';
import { badSetting, parseFlag, parseList } from '../util/settings.js';
import { ADAPTERS, LIBRARIES } from './manifest.js';

interface HookSettings {
  options: AgentOptions;
  /** Names of adapters and libraries. */
  excluded: ReadonlySet<string>;
  idHeader: string | undefined;
}

const DISABLED = { name: 'STILLPOINT_DISABLED', fallback: false, parse: parseFlag };
const EXCLUDE = { name: 'STILLPOINT_EXCLUDE', fallback: [], parse: parseList };
const ID_HEADER: EnvironmentVariable<string | undefined> = {
  name: 'STILLPOINT_ID_HEADER',
  fallback: undefined,
  parse(text: string, name: string): string {
    if (/^[\w!#$%&'*+.^`|~-]+$/.test(text)) return text;
    throw badSetting(name, 'the name of a header', text);
  },
};
const NAMES = [
  'STILLPOINT_SERVICE',
  'STILLPOINT_TOKEN',
  ...[...Object.values(VARIABLES), DISABLED, EXCLUDE, ID_HEADER].map(({ name }) => name),
];

/** Kubernetes sets these in every pod, for a Service whose name starts with "stillpoint". */
const SERVICE_LINK = /_(HOST|PORT)(_|$)/;

function warnOfUnknownNames(warn: (message: string) => void): void {
  for (const name of Object.keys(process.env)) {
    if (!/^STILL?_?POINT_/i.test(name) || SERVICE_LINK.test(name)) continue;
    if (NAMES.includes(process.platform === 'win32' ? name.toUpperCase() : name)) continue;
    const stem = name
      .toUpperCase()
      .replace(/^.*?POINT_/, 'STILLPOINT_')
      .slice(0, 14);
    const likely = NAMES.find((known) => known.slice(0, 14) === stem);
    const hint = likely ? `Did you mean ${likely}?` : `The settings are ${NAMES.join(', ')}.`;
    warn(`${name} is not a setting, and is ignored. ${hint}`);
  }
}

/** Gives nothing if the hook is switched off. A bad setting gets a warning and its default. */
export function readHookSettings(warn: (message: string) => void): HookSettings | undefined {
  function read<T>(variable: EnvironmentVariable<T>): T {
    try {
      return readVariable(variable);
    } catch (error) {
      warn(`${messageOf(error)}. The setting is ignored.`);
      return variable.fallback;
    }
  }

  if (read(DISABLED)) return undefined;
  warnOfUnknownNames(warn);
  const choices = new Set([
    ...ADAPTERS.map(({ name }) => name).sort(),
    ...LIBRARIES.map(({ name }) => name),
  ]);
  const excluded = new Set(read<string[]>(EXCLUDE).map((name) => name.toLowerCase()));
  const unknown = [...excluded].filter((name) => !choices.has(name)).join(', ');
  if (unknown) {
    const { message } = badSetting(EXCLUDE.name, `any of ${[...choices].join(', ')}`, unknown);
    warn(`${message}. That part is ignored.`);
  }
  return {
    excluded,
    idHeader: read(ID_HEADER),
    options: {
      coordinator: read<URL[]>(VARIABLES.coordinator),
      graceMs: read(VARIABLES.graceMs),
      suspectAfterMs: read(VARIABLES.suspectAfterMs),
      stallAfterMs: read(VARIABLES.stallAfterMs),
      break: read(VARIABLES.break),
    },
  };
}
