import { sep } from 'node:path';
import type { Agent } from '../agent/api/agent-types.js';
import { captureCallers, framesOf, sitesOf } from '../agent/evidence/sites.js';
import { Seams } from '../agent/patching/seams.js';
import { printWarning } from '../report/emit.js';
import { messageOf } from '../util/errors.js';
import type { AnyFunction } from '../util/patch.js';
import { ADAPTERS, type AdapterName, type Library } from './libraries.js';
import { standIn } from './stand-in.js';

interface Origin {
  /** The nearest line of the application's, such as `src/db.js:12`. */
  name: string | undefined;
  /** Whether that line called the library itself. */
  direct: boolean;
  /** The files of the nearest callers. */
  files: string[];
}

function findOrigin(): Origin {
  const frames = framesOf(captureCallers());
  const callers = frames.slice(frames.findIndex(isHook)).filter((frame) => !isHook(frame));
  const [site] = sitesOf(callers);
  return {
    name: site && `${site.file}:${site.line}`,
    direct: sitesOf(callers.slice(0, 1)).length > 0,
    files: callers.slice(0, 2).map((frame) => frame.getFileName()?.replaceAll(sep, '/') ?? ''),
  };
}

function isHook(frame: NodeJS.CallSite): boolean {
  return frame.getFileName()?.startsWith(__dirname + sep) ?? false;
}

/** Applies adapters to whatever the libraries make. */
export class Instrumenter {
  readonly #adapters = new Map<AdapterName, AnyFunction>();
  readonly #standIns = new WeakMap<AnyFunction, AnyFunction>();
  readonly #warned = new Set<Library>();
  readonly #poolMakers = new Set<string>();
  readonly #seams = new Seams();
  #agent: Agent | undefined;

  constructor(
    agent: Agent,
    private readonly idHeader: string | undefined,
  ) {
    this.#agent = agent;
  }

  /** Undoes every adapter. The stand-ins stay, and hand on what the libraries make as it is. */
  stop(): void {
    void this.#agent?.close();
    this.#seams.close();
    this.#agent = undefined;
  }

  instrumentProcess(adapter: 'http' | 'fetch'): void {
    this.#load(adapter)(this.#agent, { idHeader: this.idHeader });
  }

  /** What the application gets in place of an export: the same, however the file was reached. */
  replace(library: Library, original: AnyFunction): AnyFunction {
    const known = this.#standIns.get(original);
    if (known || !this.#agent) return known ?? original;
    for (const method of library.methods ?? []) this.#seams.open(original.prototype, method);
    const replacement = this.#wrap(library, original);
    this.#standIns.set(original, replacement).set(replacement, replacement);
    return replacement;
  }

  #wrap(library: Library, original: AnyFunction): AnyFunction {
    const instrument = <T>(target: T): T => this.#instrument(library, target);
    switch (library.shape) {
      case 'target':
        return instrument(original);
      case 'async factory':
        return standIn(original, library, (made) =>
          made instanceof Promise ? made.then(instrument) : made,
        );
      case 'class factory':
        return standIn(original, library, (made) =>
          typeof made === 'function' ? standIn(made as AnyFunction, library, instrument) : made,
        );
      default:
        return standIn(original, library, instrument);
    }
  }

  #instrument<T>(library: Library, target: T): T {
    if (!this.#agent) return target;
    let origin: Origin | undefined;
    try {
      origin = library.ownNames ? undefined : findOrigin();
      if (library.applicationOnly && !origin?.direct) return target;
      if (library.adapter === 'pg' && origin?.files.some((file) => this.#isPoolMaker(file)))
        return target;
      const result: T = this.#load(library.adapter)(this.#agent, target, {
        name: origin?.name,
        idHeader: this.idHeader,
      });
      if (library.poolMaker) this.#poolMakers.add(`/node_modules/${library.poolMaker}/`);
      return result;
    } catch (error) {
      // A dependency's old copy of a library, or an ORM on another database, is nobody's mistake.
      const expected = origin?.direct === false || library.adapter === 'transactions';
      if (!expected && !this.#warned.has(library)) {
        this.#warned.add(library);
        printWarning(`${library.name} is not watched (${messageOf(error)}).`);
      }
      return target;
    }
  }

  #isPoolMaker(file: string): boolean {
    return [...this.#poolMakers].some((folder) => file.includes(folder));
  }

  #load(name: AdapterName): AnyFunction {
    const adapter =
      this.#adapters.get(name) ?? require(`../../adapters/${name}.js`)[ADAPTERS[name]];
    this.#adapters.set(name, adapter);
    return adapter;
  }
}
