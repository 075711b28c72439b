import type { Json } from '../../protocol/state.js';
import { Arguments } from '../../util/arguments.js';
import { attempt } from '../../util/errors.js';
import { copyJson, sameJson } from '../../util/json.js';
import type { Variable, VariableOptions } from '../api/agent-types.js';
import type { Ledger } from '../ledger/ledger.js';
import { VariableRecord } from '../ledger/variable.js';

const updateArguments = new Arguments('variable.update');

export class TrackedVariable<T> extends VariableRecord implements Variable<T> {
  readonly #what = `variable "${this.name}"`;

  constructor(
    ledger: Ledger,
    name: string,
    initial: T,
    private readonly options: VariableOptions<T>,
    private readonly onRelevant: () => void,
  ) {
    super(ledger, name, copyJson(initial, `variable "${name}"`));
  }

  get dirty(): boolean {
    return this.version > this.ledger.lastRead;
  }

  get(): T {
    return this.value as T;
  }

  set(value: T): void {
    const copy = Number.isFinite(value) ? (value as Json) : copyJson(value, this.#what);
    const previous = this.value;
    if (sameJson(copy, previous)) return;
    const { relevant: filter } = this.options;
    const relevant = !filter || attempt(() => filter(copy as T, previous as T)) !== false;
    this.assign(copy, relevant);
    if (relevant) this.onRelevant();
  }

  update(change: (value: T) => T): T {
    updateArguments.callback('change', change);
    this.set(change(this.get()));
    return this.get();
  }
}
