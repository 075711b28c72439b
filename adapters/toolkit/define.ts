import type { AdapterOptions, Agent } from '../../src/index.js';
import { argumentsOf, checkAdapterArguments } from './arguments.js';
import { type Mirror, mirror } from './verbs.js';

/**
 * Where `stillpoint/register` finds the class or factory that makes an adapter's targets. An inner
 * CommonJS file is best: even an ES module reaches it by `require`, so it needs no loader hook.
 */
export interface HookEntry {
  /** The library's name, if it is not the adapter's. */
  name?: string;
  /** The files that `require` loads. A package's name stands for its main file. */
  required: string[];
  /** The files that an `import` can reach without any `require`. */
  imported?: string[];
  /** Default: `default`, which also stands for a `module.exports` that is a function. */
  exports?: string[];
  /** The methods whose seams open at load, before a test can stub them. Default: those in `methods`. */
  seams?: string[];
  /** What the export is. By default, a class or function that makes a target. */
  shape?: 'target' | 'async factory' | 'class factory';
  /** The adapter has better names than a source line, such as a broker queue's own. */
  ownNames?: boolean;
  /** Skips targets that the application did not make itself, such as a pool's clients. */
  applicationOnly?: boolean;
  /** The package that makes this ORM's pools later on. The ORM's adapter watches and names them. */
  poolMaker?: string;
  /** Skips targets that are made by the `poolMaker` of a watched ORM. */
  leftToOrms?: boolean;
  /** Gives no warning if the adapter refuses a target, such as an ORM on another database. */
  quiet?: boolean;
}

interface Basics<Options> {
  /** The adapter's file and export path. It also names the function: p-queue has `instrumentPQueue`. */
  name: string;
  /** Replaces `checkAdapterArguments`, for an adapter with options of its own. */
  checkArguments?(caller: string, agent: Agent, options: Options): void;
}

type Declaration<Target, Options> = Basics<Options> & {
  /** The supported versions, such as `^6 || ^9`. With several libraries, a range for each package. */
  versions: string | Record<string, string>;
  hook: HookEntry[];
  /** Describes a target, for the error that is thrown when `accepts` refuses one. */
  expects: string;
  /** It is given whatever the caller passed, which may be of any type. */
  accepts(target: Target): boolean;
} & (
    | Mirror<Target>
    | { install(agent: Agent, target: Target, options: Options): void }
    | { wrap(agent: Agent, target: Target, options: Options): Target }
  );

/** What the build writes about an adapter to the hook's manifest. */
export interface Registration
  extends Partial<Pick<Declaration<never, never>, 'versions' | 'hook'>> {
  name: string;
  /** The name of the exported function. */
  caller: string;
}

/** The adapters that have been loaded. Those without a `hook` watch the whole process. */
export const registrations: Registration[] = [];

function register(adapter: Omit<Registration, 'caller'>, instrument: object): string {
  const caller = `instrument-${adapter.name}`.replace(/-(.)/g, (_, first) => first.toUpperCase());
  Object.defineProperty(instrument, 'name', { value: caller });
  registrations.push({ ...adapter, caller });
  return caller;
}

/**
 * Makes an adapter's public function. It checks its arguments, and then applies `resource` and
 * `methods`, or calls `install`, or returns what `wrap` makes in place of the target.
 *
 * @example
 * export const instrumentGate = defineAdapter<Gate>({
 *   name: 'gate', versions: '^1', hook: [{ required: ['gate'] }],
 *   expects: 'a Gate', accepts: (gate) => hasMethods(gate, 'run'),
 *   resource: { kind: 'mutex', capacity: () => 1 }, methods: { run: scope({ callback: 0 }) },
 * });
 */
export function defineAdapter<
  Target extends object,
  Options extends AdapterOptions = AdapterOptions,
>(
  adapter: Declaration<Target, Options>,
): <T extends Target>(agent: Agent, target: T, options?: Options) => T {
  const { name, versions, checkArguments = checkAdapterArguments } = adapter;
  const seams = 'methods' in adapter ? Object.keys(adapter.methods) : [];
  const hook = adapter.hook.map((entry) => ({ seams, ...entry }));
  const caller = register({ name, versions, hook }, instrument);
  function instrument<T extends Target>(agent: Agent, target: T, options = {} as Options): T {
    checkArguments(caller, agent, options);
    argumentsOf(caller).expect(adapter.accepts(target), adapter.expects, target);
    if ('wrap' in adapter) return adapter.wrap(agent, target, options) as T;
    if ('install' in adapter) adapter.install(agent, target, options);
    else agent.adapt(name, target, (kit) => mirror<Target>(agent, kit, target, options, adapter));
    return target;
  }
  return instrument;
}

/** Like `defineAdapter`, for a part of Node, which has no target. The hook installs it at start-up. */
export function defineProcessAdapter<Options extends AdapterOptions>(
  adapter: Basics<Options> & { install(agent: Agent, options: Options): void },
): (agent: Agent, options?: Options) => void {
  const { name, checkArguments = checkAdapterArguments } = adapter;
  const caller = register({ name }, instrument);
  function instrument(agent: Agent, options = {} as Options): void {
    checkArguments(caller, agent, options);
    adapter.install(agent, options);
  }
  return instrument;
}
