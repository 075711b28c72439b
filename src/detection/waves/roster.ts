import type { Report } from '../../protocol/messages.js';
import { COUNTED_ADDRESS, QUEUE_ADDRESS, type Tally } from '../../protocol/state.js';
import type { Clock } from '../../util/clock.js';
import { getOrCreate, trim } from '../../util/collections.js';

export interface Member {
  readonly instance: string;
  readonly service: string;
  readonly capabilities?: readonly string[] | undefined;
  addresses: readonly string[];
  /** It missed a wave's deadline. Waves go on without it until it is heard from. */
  silent: boolean;
  /** Its latest report that said nothing. */
  idle?: Report | undefined;
}

/** An agent that left without a goodbye. It may be dead, or only cut off. */
interface Vanished extends Member {
  /** Until then it is presumed alive, and so not idle. */
  readonly expectedUntil: number;
}

/** `closed`: its connection ended, as on a crash. `silent`: it stopped answering, as on a freeze. */
export type Departure = 'closed' | 'silent' | { goodbye: Tally[] };

/** Longer than an agent's longest pause between two attempts to join. */
export const REJOIN_MS = 3000;
const SILENT_EXPECTED_MS = 60 * 60_000;
const VANISHED_MAX = 10_000;

/** The agents that an initiator knows, and what those that have gone left unaccounted for. */
export class Roster {
  readonly members = new Map<string, Member>();
  /** The final counts of agents that said goodbye, by channel. */
  readonly farewells = new Map<string, Tally>();
  /** Grows whenever `farewells` changes. */
  farewellsVersion = 0;
  readonly #vanished = new Map<string, Vanished>();
  /** The members that have each address. */
  readonly #claimants = new Map<string, Set<string>>();
  readonly #startedAt: number;
  #metNewcomer = false;
  #metVeteran = false;
  #lastVanishedAt = -Infinity;

  constructor(private readonly clock: Clock) {
    this.#startedAt = clock.now();
  }

  /** Whether all agents have had time to join. At first, some may be about to dial again. */
  get settled(): boolean {
    return (
      (this.#metNewcomer && !this.#metVeteran) || this.clock.now() - this.#startedAt >= REJOIN_MS
    );
  }

  /** Whether an agent that is not here may be about to dial again. */
  get regrouping(): boolean {
    const recent = this.clock.now() - this.#lastVanishedAt < REJOIN_MS;
    return !this.settled || (recent && this.#vanished.size > 0);
  }

  add(member: Member, rejoining: boolean): void {
    this.#unclaim(this.members.get(member.instance));
    this.members.set(member.instance, member);
    const known = this.#vanished.delete(member.instance);
    if (rejoining && !known) this.#metVeteran = true;
    else this.#metNewcomer = true;
    this.readdress(member, member.addresses);
  }

  readdress(member: Member, addresses: readonly string[]): void {
    this.#unclaim(member);
    member.addresses = addresses;
    for (const address of addresses)
      getOrCreate(this.#claimants, address, () => new Set()).add(member.instance);
    // A broker queue that has a watcher again is no longer an orphan.
    const queues = new Set(addresses.filter((address) => address.startsWith(QUEUE_ADDRESS)));
    if (queues.size === 0) return;
    for (const gone of this.#vanished.values()) {
      gone.addresses = gone.addresses.filter((address) => !queues.has(address));
    }
  }

  remove(instance: string, departure: Departure): boolean {
    const member = this.members.get(instance);
    if (!member) return false;
    this.members.delete(instance);
    this.#unclaim(member);
    if (typeof departure === 'object') {
      for (const { channel, sent, received } of departure.goodbye) {
        const sum = getOrCreate(this.farewells, channel, () => ({ channel, sent: 0, received: 0 }));
        sum.sent += sent;
        sum.received += received;
        this.farewellsVersion += 1;
      }
      trim(this.farewells, VANISHED_MAX);
      return true;
    }
    const addresses = member.addresses.filter(
      (a) =>
        a.startsWith(COUNTED_ADDRESS) || (a.startsWith(QUEUE_ADDRESS) && !this.#claimants.has(a)),
    );
    const expectedUntil =
      this.clock.now() + (departure === 'closed' ? REJOIN_MS : SILENT_EXPECTED_MS);
    this.#vanished.set(instance, { ...member, addresses, silent: true, expectedUntil });
    trim(this.#vanished, VANISHED_MAX);
    this.#lastVanishedAt = this.clock.now();
    return true;
  }

  /** Agents that are not here and may yet be alive. */
  expected(): Vanished[] {
    const now = this.clock.now();
    return [...this.#vanished.values()].filter((gone) => gone.expectedUntil > now);
  }

  /** The queues, or counted channels, that vanished agents have left unaccounted for. */
  orphans(prefix: string): { service: string; name: string }[] {
    const now = this.clock.now();
    return [...this.#vanished.values()]
      .filter((gone) => now - gone.expectedUntil < SILENT_EXPECTED_MS)
      .flatMap(({ service, addresses }) =>
        addresses
          .filter((a) => a.startsWith(prefix))
          .map((a) => ({ service, name: a.slice(prefix.length) })),
      );
  }

  answering(instances: Iterable<string> = this.members.keys()): string[] {
    return [...instances].filter((instance) => this.members.get(instance)?.silent === false);
  }

  /** Who may have received a call to `address`. If nobody claims it, anyone may. */
  listeningOn(address: string | undefined): string[] {
    return this.answering(this.claiming(address));
  }

  claiming(address: string | undefined): ReadonlySet<string> | undefined {
    return address === undefined ? undefined : this.#claimants.get(address);
  }

  #unclaim(member: Member | undefined): void {
    if (!member) return;
    for (const address of member.addresses) {
      const claimants = this.#claimants.get(address);
      claimants?.delete(member.instance);
      if (claimants?.size === 0) this.#claimants.delete(address);
    }
  }
}
