import { randomBytes } from 'node:crypto';
import { EventEmitter } from 'node:events';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import type { Snapshot } from '../protocol/snapshot.js';
import { emitSafely, eventOf, printWarning } from '../report/emit.js';
import { formatIncident } from '../report/text.js';
import { checkSnapshotSettings, SNAPSHOT_OPTIONS } from '../slicing/settings.js';
import { spanOverSnapshot } from '../telemetry/spans.js';
import { systemClock } from '../transport/system-clock.js';
import { Arguments } from '../util/arguments.js';
import type { Clock } from '../util/clock.js';
import { messageOf } from '../util/errors.js';
import { Adapters } from './api/adapter-kit.js';
import type {
  Agent,
  AgentEvents,
  AgentOptions,
  Inspection,
  Variable,
  VariableOptions,
} from './api/agent-types.js';
import { variableHandle } from './api/handle.js';
import type { Channel, Resource } from './api/handle-types.js';
import type { AdapterKit } from './api/kit-types.js';
import type { ChannelOptions, ResourceOptions } from './api/option-types.js';
import { realClock } from './api/real-clock.js';
import { Ledger } from './ledger/ledger.js';
import { Relevance } from './ledger/relevance.js';
import { hookProcess } from './process-hooks.js';
import { inspect } from './readers/inspect.js';
import { readSettings, type Settings } from './settings.js';
import { AgentTelemetry } from './telemetry.js';
import { TrackedChannel } from './tracking/channel.js';
import { runQuorum, runTask } from './tracking/child-tasks.js';
import { TrackedResource } from './tracking/resource.js';
import { TrackedVariable } from './tracking/variable.js';
import { HeardIncidents } from './uplink/heard-incidents.js';
import { Uplinks } from './uplink/uplinks.js';

const WARNINGS_MAX = 100;
const taskArguments = new Arguments('agent.task');

/** Real time, on which our timers belong to no task, and a fault in one goes to `fault`. */
function agentClock(fault: (error: unknown) => void): Clock {
  const guarded = (callback: () => void) => (): void => {
    try {
      callback();
    } catch (error) {
      fault(error);
    }
  };
  return {
    ...systemClock,
    after: (delayMs, callback) => realClock.after(delayMs, guarded(callback)),
  };
}

class ProcessAgent extends EventEmitter<AgentEvents> implements Agent {
  readonly service: string;
  readonly instance = randomBytes(6).toString('hex');
  readonly #ledger = new Ledger(
    this.instance,
    agentClock((error) => this.#fault('a timer', error)),
  );
  readonly #warnings = new Set<string>();
  readonly #adapters: Adapters;
  readonly #incidents = new HeardIncidents(this.#ledger, (incident) => this.#deliver(incident));
  readonly #uplinks: Uplinks;
  readonly #unhook: () => void;
  readonly #telemetry: AgentTelemetry;
  #atExit: { version: number; final: boolean } | undefined;
  #closing: Promise<void> | undefined;

  constructor(settings: Settings) {
    super();
    this.service = settings.service;
    this.#ledger.breaks = settings.break !== 'never';
    this.#telemetry = new AgentTelemetry(this.#ledger, this.service);
    const warn = (message: string): void => this.#warn(message);
    const fault = (where: string, error: unknown): void => this.#fault(where, error);
    this.#adapters = new Adapters(this.#ledger, { warn, fault });
    this.#uplinks = new Uplinks(this.#ledger, settings, this.#incidents, warn, fault);
    this.#ledger.listeners.add(
      new Relevance(this.#ledger, settings, (event) => {
        if (this.#closing) return;
        this.#telemetry.measure();
        this.#uplinks.relevant();
        emitSafely(this, 'relevant', event);
      }),
    );
    this.#unhook = hookProcess({
      beforeExit: () => this.#checkAtExit(),
      exit: () => this.#uplinks.sayGoodbye(false),
    });
  }

  get ready(): Promise<void> {
    return this.#uplinks.ready;
  }

  task<T>(name: string, fn: () => T | PromiseLike<T>): Promise<T> {
    taskArguments.text('name', name);
    taskArguments.callback('fn', fn);
    return runTask(this.#ledger, name, fn);
  }

  quorum<T>(k: number, fns: readonly (() => T | PromiseLike<T>)[]): Promise<T[]> {
    const check = new Arguments('agent.quorum');
    check.expect(Array.isArray(fns) && fns.length > 0, 'fns to be a non-empty array', fns);
    for (const fn of fns) check.callback('each of fns', fn);
    check.integer('k', k, 1, fns.length);
    return runQuorum(this.#ledger, k, fns);
  }

  variable<T>(name: string, initial: T, options: VariableOptions<T> = {}): Variable<T> {
    const check = new Arguments('agent.variable');
    const { variables } = this.#ledger;
    check.text('name', name);
    check.expect(
      name.length <= LIMITS.textLength,
      `name to have at most ${LIMITS.textLength} characters`,
      name,
    );
    check.options(options, ['relevant']);
    check.optional('callback', options, 'relevant');
    if (variables.has(name))
      throw new TypeError(`agent.variable: expected a new name, got "${name}" again`);
    if (variables.size >= LIMITS.variables) {
      throw new RangeError(`agent.variable: expected at most ${LIMITS.variables} variables`);
    }
    const variable = new TrackedVariable(this.#ledger, name, initial, options, () => {
      if (this.listenerCount('relevant') === 0) return;
      emitSafely(this, 'relevant', { kind: 'variable', service: this.service, name });
    });
    return variableHandle(variable) as Variable<T>;
  }

  resource(options: ResourceOptions): Resource {
    const check = new Arguments('agent.resource');
    check.options(options);
    check.text('name', options.name);
    check.optional('text', options, 'kind');
    check.optional('callback', options, 'relevant');
    const { capacity } = options;
    const ok = typeof capacity === 'function' || (typeof capacity === 'number' && capacity >= 0);
    check.expect(ok, 'capacity to be a number from 0, or a function that returns one', capacity);
    const resource = new TrackedResource(this.#ledger, options);
    this.#ledger.resources.add(resource);
    return resource.handle;
  }

  channel(options: ChannelOptions): Channel {
    const check = new Arguments('agent.channel');
    check.options(options);
    check.text('name', options.name);
    check.optional('callback', options, 'relevant');
    check.oneOf('delivery', options.delivery ?? 'acknowledged', [
      'acknowledged',
      'counted',
      'queued',
    ]);
    return new TrackedChannel(this.#ledger, options, this.#uplinks.directory).handle;
  }

  adapt<R>(name: string, target: object, install: (kit: AdapterKit) => R): R {
    const check = new Arguments('agent.adapt');
    check.text('name', name);
    check.expect(Object(target) === target, 'target to be an object or a function', target);
    check.callback('install', install);
    return this.#adapters.adapt(name, target, install);
  }

  async snapshot(options: Parameters<Agent['snapshot']>[0] = {}): Promise<Snapshot> {
    const check = new Arguments('agent.snapshot');
    check.options(options, [...SNAPSHOT_OPTIONS, 'signal']);
    check.signal(options.signal);
    const settings = checkSnapshotSettings(check, options);
    return spanOverSnapshot(() => this.#uplinks.snapshot(settings, options.signal));
  }

  inspect(): Inspection {
    return inspect(this.#ledger, this.service);
  }

  close(): Promise<void> {
    return this.#close(false);
  }

  /** After a fault the ledger may be wrong, and a wrong verdict is worse than none. */
  #fault(where: string, error: unknown): void {
    if (this.#closing) return;
    printWarning(
      `disabled after a fault in ${where} (${messageOf(error)}). The application goes on unwatched.`,
    );
    void this.#close(true);
  }

  #close(disabled: boolean): Promise<void> {
    if (this.#closing) return this.#closing;
    // Set first, since an undo may fault.
    this.#closing = Promise.resolve();
    this.#ledger.listeners.clear();
    this.#uplinks.sayGoodbye(disabled);
    this.#adapters.close();
    this.#incidents.close();
    this.#unhook();
    this.#telemetry.close();
    this.#closing = this.#uplinks.close();
    return this.#closing;
  }

  /** A check runs the event loop again, which brings us back here. */
  #checkAtExit(): void {
    const { contended, version } = this.#ledger;
    const previous = this.#atExit?.version === version ? this.#atExit : undefined;
    if (contended.size === 0 || previous?.final) return;
    // Another listener may revive the loop, so it gets one round in which to change something.
    const final = previous !== undefined || process.listenerCount('beforeExit') <= 1;
    this.#atExit = { version, final };
    this.#uplinks.checkAtExit(final);
  }

  #deliver(incident: Incident): void {
    this.#telemetry.emit(incident);
    const event = eventOf(incident);
    // A resolution is printed only where its incident was.
    const unheard = this.listenerCount(event) === 0 && this.listenerCount(incident.kind) === 0;
    if (unheard) console.error('%s\n', formatIncident(incident));
    else emitSafely(this, event, incident);
  }

  #warn(message: string): void {
    if (this.#warnings.has(message) || this.#warnings.size >= WARNINGS_MAX) return;
    this.#warnings.add(message);
    printWarning(message);
  }
}

/**
 * Starts watching this process. Hand the agent to an adapter for each client that you use.
 *
 * @example
 * const agent = createAgent({ service: 'orders', coordinator: 'http://127.0.0.1:7450' });
 * instrumentExpress(agent, app);
 */
export function createAgent(options: AgentOptions = {}): Agent {
  return new ProcessAgent(readSettings(options));
}
