import type { KV } from 'nats';
import * as v from 'valibot';
import { REJOIN_MS, type Roster } from '../../detection/waves/roster.js';
import { id, text } from '../../protocol/schema-parts.js';
import { systemClock } from '../../transport/system-clock.js';
import { pack, unpack } from './packing.js';

/** A fleet that has had no leader for this long starts afresh. */
export const ROLL_TTL_MS = 60_000;
const KEY = 'agents';
const entries = v.array(v.object({ instance: id, service: text }));

export type Enrolled = v.InferOutput<typeof entries>;

/** The stored list of a fleet's agents. It tells a new leader of agents that are frozen. */
export class Roll {
  #written = '';
  #writtenAt = 0;

  constructor(private readonly bucket: KV) {}

  async read(): Promise<Enrolled> {
    this.#written = '';
    const entry = await this.bucket.get(KEY);
    return entry?.operation === 'PUT' ? unpack(entries, entry.value) : [];
  }

  async write(roster: Roster): Promise<void> {
    const now = systemClock.now();
    const silent = roster.expected().filter((gone) => gone.expectedUntil > now + REJOIN_MS);
    const all = [...roster.members.values(), ...silent];
    const enrolled = all.map(({ instance, service }) => ({ instance, service }));
    const json = JSON.stringify(enrolled);
    if (json === this.#written && now - this.#writtenAt < ROLL_TTL_MS / 6) return;
    await this.bucket.put(KEY, pack(enrolled));
    this.#written = json;
    this.#writtenAt = now;
  }
}
