import type { ReadDone, Source } from '../../detection/waves/responder.js';
import type { Reading, Wave } from '../../protocol/messages.js';
import type { Ledger } from '../ledger/ledger.js';
import { SliceReader } from '../recording/slice-reader.js';
import { ConditionsReader } from './conditions-reader.js';
import type { ReaderHost } from './host.js';
import { readOverview } from './overview.js';
import { leadsIn } from './reach.js';
import { WaitsReader } from './waits-reader.js';

/** A ledger, as one initiator reads it. */
export class LedgerReader implements Source {
  readonly #waits: WaitsReader;
  readonly #conditions: ConditionsReader;
  readonly #slices: SliceReader;

  constructor(
    private readonly ledger: Ledger,
    private readonly host: ReaderHost,
  ) {
    this.#waits = new WaitsReader(ledger, host);
    this.#slices = new SliceReader(ledger, host);
    this.#conditions = new ConditionsReader(ledger, host);
  }

  read({ watch, query }: Wave, since: number | undefined, done: ReadDone): void {
    const { ledger } = this;
    const finish = (reading: Reading): void => {
      ledger.lastRead = ledger.version;
      done(reading, ledger.version);
    };
    // A look by a person clears no dirty bit.
    if (query.overview)
      readOverview(ledger, this.host, query.overview, (overview) =>
        done({ overview }, ledger.version),
      );
    else if (query.waits) this.#waits.read(query.waits, since, (waits) => finish({ waits }));
    else if (query.conditions) {
      this.#conditions.read(watch, query.conditions, since, (answers) => finish({ answers }));
    } else if (query.slice) this.#slices.read(watch, query.slice, (slice) => finish({ slice }));
    else finish({});
  }

  leads(): string[] | undefined {
    return leadsIn(this.ledger);
  }

  forget(watch: string): void {
    this.#conditions.forget(watch);
    this.#slices.forget(watch);
  }

  close(): void {
    this.#waits.close();
    this.#conditions.close();
    this.#slices.close();
  }
}
