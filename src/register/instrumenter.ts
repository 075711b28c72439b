import { sep } from 'node:path';
import type { Registration } from '../../adapters/toolkit/define.js';
import type { Agent } from '../agent/api/agent-types.js';
import { captureCallers, framesOf, sitesOf } from '../agent/evidence/sites.js';
import { Seams } from '../agent/patching/seams.js';
import { printWarning } from '../report/emit.js';
import { getOrCreate } from '../util/collections.js';
import { messageOf } from '../util/errors.js';
import type { AnyFunction } from '../util/patch.js';
import type { Library } from './manifest.js';
import { standIn } from './stand-in.js';

/** The code that made a target. */
interface Maker {
  /** The nearest site in the application, such as `src/db.js:12`. */
  name: string | undefined;
  /** Whether that site called the library itself. */
  direct: boolean;
  /** The files of the nearest callers. */
  files: string[];
}

function findMaker(): Maker {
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
  readonly #adapters = new Map<string, AnyFunction>();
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

  instrumentProcess(adapter: Registration): void {
    this.#load(adapter)(this.#agent, { idHeader: this.idHeader });
  }

  /** Gives the stand-in for an export. It is the same one whether the file is required or imported. */
  replace(library: Library, original: AnyFunction): AnyFunction {
    const known = this.#standIns.get(original);
    if (known || !this.#agent) return known ?? original;
    for (const method of library.seams ?? []) this.#seams.open(original.prototype, method);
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
    let maker: Maker | undefined;
    try {
      maker = library.ownNames ? undefined : findMaker();
      if (library.applicationOnly && !maker?.direct) return target;
      if (library.leftToOrms && maker?.files.some((file) => this.#isPoolMaker(file))) return target;
      const result: T = this.#load(library.adapter)(this.#agent, target, {
        name: maker?.name,
        idHeader: this.idHeader,
      });
      if (library.poolMaker) this.#poolMakers.add(`/node_modules/${library.poolMaker}/`);
      return result;
    } catch (error) {
      // A dependency may bring an old copy of a library, which is not the application's mistake.
      const expected = maker?.direct === false || library.quiet;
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

  #load({ name, caller }: Registration): AnyFunction {
    return getOrCreate(this.#adapters, name, () => require(`../../adapters/${name}.js`)[caller]);
  }
}
