import type { ReadDone, Source } from '../../detection/responder.js';
import type { Query } from '../../protocol/messages.js';
import type { Ledger } from './ledger.js';
import { type ReaderOptions, WaitsReader } from './waits-reader.js';

/** A ledger, as one initiator reads it. */
export class LedgerSource implements Source {
  readonly #waits: WaitsReader;

  constructor(
    private readonly ledger: Ledger,
    options: ReaderOptions,
  ) {
    this.#waits = new WaitsReader(ledger, options);
  }

  read(query: Query, since: number | undefined, done: ReadDone): void {
    const { ledger } = this;
    const finish: (reading: Parameters<ReadDone>[0]) => void = (reading) => {
      ledger.lastRead = ledger.version;
      done(reading, ledger.version);
    };
    if (query.waits) this.#waits.read(query.waits, since, (waits) => finish({ waits }));
    else finish({});
  }

  close(): void {
    this.#waits.close();
  }
}
