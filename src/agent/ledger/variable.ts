import type { Json } from '../../protocol/state.js';
import type { Ledger } from './ledger.js';

export class VariableRecord {
  version: number;
  /** The version of the last change that its filter let through. */
  relevantVersion: number;

  constructor(
    readonly ledger: Ledger,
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
