import type { Json } from '../../protocol/state.js';
import type { Versions } from './versions.js';

/** The part of a ledger that a variable keeps up to date. */
interface VariableLedger extends Versions {
  readonly variables: Map<string, VariableRecord>;
  readonly recorders: Iterable<{ set(name: string, value: Json): void }>;
}

export class VariableRecord {
  version: number;
  /** The version of the last change that its filter let through. */
  relevantVersion: number;

  constructor(
    readonly ledger: VariableLedger,
    readonly name: string,
    public value: Json,
  ) {
    this.version = this.relevantVersion = ledger.tickIdle();
    ledger.variables.set(name, this);
    for (const recorder of ledger.recorders) recorder.set(name, value);
  }

  assign(value: Json, relevant: boolean): void {
    this.value = value;
    this.version = this.ledger.tickIdle();
    for (const recorder of this.ledger.recorders) recorder.set(this.name, value);
    if (relevant) this.relevantVersion = this.version;
  }
}
