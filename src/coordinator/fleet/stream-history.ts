import type { JetStreamManager, NatsConnection } from 'nats';
import * as v from 'valibot';
import type { Incident } from '../../protocol/incident.js';
import { LIMITS } from '../../protocol/limits.js';
import { id, ids } from '../../protocol/schema-parts.js';
import { incidentSchema } from '../../protocol/schemas.js';
import { codeOf } from '../../transport/nats-client.js';
import { trim } from '../../util/collections.js';
import { messageOf } from '../../util/errors.js';
import { MemoryHistory } from '../history.js';
import type { Log } from '../log.js';
import { pack, unpack } from './packing.js';

/** An incident is raised, perhaps confirmed, and resolved. */
const RECORDS_MAX = 3 * (LIMITS.openIncidents + LIMITS.resolvedIncidents);
const HEADER_ROOM_BYTES = 256;
const NO_STREAM = 10059;
const NO_MESSAGE = 10037;

const record = v.object({ incident: incidentSchema, anchors: v.array(v.tuple([id, ids])) });

/** An incident after a change, and for each agent the entries that it rests on. */
export type Change = v.InferOutput<typeof record>;

/** A fleet's incidents: a bounded stream that the leader appends to and every coordinator reads. */
export class StreamHistory {
  /** By incident id. */
  private readonly latest = new Map<string, Change>();
  readonly #memory = new MemoryHistory();
  #sequence = 0;

  constructor(
    private readonly connection: NatsConnection,
    private readonly manager: JetStreamManager,
    private readonly names: { stream: string; subject: string },
    private readonly log: Log,
  ) {}

  async create(): Promise<void> {
    const { stream, subject } = this.names;
    await this.manager.streams.info(stream).catch((error) => {
      if (codeOf(error) !== NO_STREAM) throw error;
      const bounds = { max_msgs: RECORDS_MAX, max_bytes: LIMITS.historyBytes };
      return this.manager.streams.add({ name: stream, subjects: [subject], ...bounds });
    });
  }

  /** A stored incident is listed as open until a leader resolves it, even if it is not in `live`. */
  list(live: readonly Incident[]): Incident[] {
    const open = new Map(this.open().map(({ incident }) => [incident.id, incident]));
    for (const incident of live) open.set(incident.id, incident);
    return this.#memory.list([...open.values()]);
  }

  open(): Change[] {
    return [...this.latest.values()].filter(({ incident }) => incident.resolvedAt === undefined);
  }

  isNews({ id, verdict, resolvedAt }: Incident): boolean {
    const known = this.latest.get(id)?.incident;
    if (!known || (known.resolvedAt === undefined) !== (resolvedAt === undefined)) return true;
    return known.verdict === 'suspected' && verdict === 'confirmed';
  }

  async catchUp(): Promise<void> {
    const { streams } = this.manager;
    const { first_seq, last_seq } = (await streams.info(this.names.stream)).state;
    // The stream was deleted and made again.
    if (last_seq < this.#sequence) this.#sequence = 0;
    for (let seq = Math.max(first_seq, this.#sequence + 1); seq <= last_seq; seq++) {
      const message = await streams.getMessage(this.names.stream, { seq }).catch((error) => {
        if (codeOf(error) !== NO_MESSAGE) throw error;
      });
      try {
        if (message) this.#apply(unpack(record, message.data));
      } catch (error) {
        this.log({ event: 'fault', message: `skipped history record ${seq}: ${messageOf(error)}` });
      }
      this.#sequence = seq;
    }
    this.#sequence = last_seq;
  }

  /** Fails if anyone has written since the last read, so that two leaders cannot both record it. */
  async append(change: Change): Promise<void> {
    const data = pack(change);
    if (data.length + HEADER_ROOM_BYTES > (this.connection.info?.max_payload ?? Infinity)) {
      const message = `incident ${change.incident.id} exceeds max_payload and is kept in memory only`;
      this.log({ event: 'fault', message });
    } else {
      const expect = { lastSequence: this.#sequence };
      const ack = await this.manager.jetstream().publish(this.names.subject, data, { expect });
      this.#sequence = ack.seq;
    }
    this.#apply(change);
  }

  #apply(change: Change): void {
    this.latest.delete(change.incident.id);
    trim(this.latest.set(change.incident.id, change), RECORDS_MAX);
    this.#memory.record(change.incident);
  }
}
