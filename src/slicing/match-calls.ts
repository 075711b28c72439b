import { getOrCreate, groupBy } from '../util/collections.js';
import {
  type Cut,
  EARLIER,
  type End,
  type Gap,
  isIn,
  type Matching,
  type Message,
  NEVER,
  NOBODY,
  payloadOf,
  type Slice,
} from './slice.js';

function isOver(cut: Cut, call: End): boolean {
  return isIn(cut, call.agent, Math.min(call.receivedAt, call.failedAt));
}

function isPending(cut: Cut, call: End): boolean {
  return isIn(cut, call.agent, call.sentAt) && !isOver(cut, call);
}

/** The request and response of a call, given where its handler received the one and sent the other. */
function exchange(call: End, serve: Omit<End, 'note'> & Partial<End>): [Message, Message] {
  // A response has the time of its request.
  const time = call.note.time ?? serve.note?.time;
  const both = { channel: call.note.channel, name: call.note.name, time };
  return [
    {
      kind: 'request',
      ...both,
      from: call.agent,
      sentAt: call.sentAt,
      to: serve.agent,
      receivedAt: serve.receivedAt,
      payload: payloadOf(serve.note?.payload, call.note.payload),
    },
    {
      kind: 'response',
      ...both,
      from: serve.agent,
      sentAt: serve.sentAt,
      to: call.agent,
      receivedAt: call.receivedAt,
      lost: call.failedAt === NEVER ? undefined : { agent: call.agent, at: call.failedAt },
      payload: payloadOf(serve.note?.reply, call.note.reply),
    },
  ];
}

/**
 * Pairs calls with their handlers by id. The hard cases are calls that no handler's note mentions:
 * they were answered before that agent's first wave, or have not arrived, or never went to an agent.
 */
export class CallMatcher {
  readonly #claimers = new Map<string, number[]>();
  /** Calls and handlers that found no partner, and so may be each other's through a proxy. */
  readonly #strays: End[] = [];
  /** Callers and addresses between which an id has matched, so there is no proxy. */
  readonly #direct = new Set<string>();

  constructor(
    private readonly slices: readonly Slice[],
    private readonly matching: Matching,
    private readonly outside: readonly string[],
  ) {
    slices.forEach(({ addresses }, agent) => {
      for (const address of addresses) {
        getOrCreate(this.#claimers, address, () => []).push(agent);
      }
    });
  }

  match(ends: readonly End[]): void {
    const serves = new Map<string | End, End>();
    for (const end of ends) {
      if (end.note.role !== 'serve') continue;
      const key = end.note.id ?? end;
      if (serves.has(key)) this.#gap(end, 'two handlers claim one request', 'states');
      serves.set(key, end);
    }
    const called = new Set<string>();
    for (const call of ends) {
      if (call.note.role !== 'call') continue;
      const { id = '', redirected, address } = call.note;
      if (redirected)
        this.#gap(call, 'a call took several requests', 'states', (cut) => !isOver(cut, call));
      // A new connection can have the addresses of one that has just closed.
      if (called.has(id)) this.#gap(call, 'two calls claim one request', 'states');
      if (id) called.add(id);
      const serve = serves.get(id);
      if (!serve) {
        this.#unanswered(call);
        continue;
      }
      serves.delete(id);
      this.#direct.add(`${call.agent} ${address}`);
      this.matching.messages.push(...exchange(call, serve));
    }
    this.#lookAlikes([...serves.values()]);
  }

  #unanswered(call: End): void {
    const { id, address, stage, name, abandoned } = call.note;
    // It failed before the first wave and the third has waited for it, so it is not going to arrive.
    if (abandoned) return;
    const { messages } = this.matching;
    this.matching.unmatched ||= call.receivedAt < (this.slices[call.agent] as Slice).cutA;
    const unseen = { agent: NOBODY, receivedAt: NEVER, sentAt: NEVER, failedAt: NEVER };
    if (address === undefined && id === undefined && call.failedAt !== NEVER) {
      // It never had a connection. Until its caller knows, it is on its way to nobody.
      const [request] = exchange(call, unseen);
      messages.push({ ...request, lost: { agent: call.agent, at: call.failedAt } });
      return;
    }
    if (this.outside.some((part) => name.includes(part))) return;
    this.#strays.push(call);
    const claimers = (id !== undefined && this.#claimers.get(address ?? '')) || [];
    if (claimers.length === 0 || stage === 'linked') this.matching.unclaimed.push(call);
    if (claimers.length === 0) {
      this.#gap(call, 'a pending call is not linked to any agent', 'transit', (cut) =>
        isPending(cut, call),
      );
      return;
    }
    const services = new Set(claimers.map((agent) => this.slices[agent]?.service));
    const agent = services.size === 1 ? (claimers[0] as number) : NOBODY;
    if (stage === 'answered') {
      // It was served before the third wave began, and is in no slice.
      messages.push(...exchange(call, { ...unseen, agent, receivedAt: EARLIER, sentAt: EARLIER }));
    } else if (stage === undefined && call.failedAt === NEVER) {
      // It had not left when every agent was already recording.
      messages.push(exchange(call, { ...unseen, agent })[0]);
    } else {
      const reason = 'a request was sent, and is not known to have arrived';
      this.#gap(call, reason, 'transit', (cut) => isIn(cut, call.agent, call.sentAt));
    }
  }

  /** A request from outside is a local event, but it is a gap if it looks like an unmatched call. */
  #lookAlikes(serves: End[]): void {
    const byHash = groupBy(serves, ({ note }) => note.hash);
    for (const serve of serves) {
      const { agent, receivedAt, sentAt } = serve;
      this.matching.unmatched ||=
        receivedAt >= 0 && receivedAt < (this.slices[agent] as Slice).cutA;
      if (sentAt !== NEVER) this.matching.unclaimed.push(serve);
    }
    for (const [hash, all] of groupBy(this.#strays, ({ note }) => note.hash)) {
      const alike = byHash.get(hash);
      if (!alike) continue;
      const indirect = all.filter(
        ({ agent, note }) => !this.#direct.has(`${agent} ${note.address}`) || !note.id,
      );
      const pairs: [End[], End[]][] = [
        [indirect, alike],
        [all, alike.filter(({ note }) => note.id === undefined)],
      ];
      for (const [calls, handlers] of pairs) {
        if (!calls[0] || handlers.length === 0) continue;
        const reason = 'calls and requests look alike and are not linked, as through a proxy';
        this.#gap(calls[0], reason, 'states', (cut) => {
          const begun = handlers.filter((serve) => isIn(cut, serve.agent, serve.receivedAt));
          const finished = (serve: End): boolean => isIn(cut, serve.agent, serve.sentAt);
          return (
            (begun.length > 0 && calls.some((call) => !isOver(cut, call))) ||
            (calls.some((call) => isIn(cut, call.agent, call.sentAt)) && !handlers.every(finished))
          );
        });
      }
    }
  }

  #gap({ note }: End, reason: string, about: Gap['about'], at?: Gap['at']): void {
    const full = `${reason} (${note.name})`;
    this.matching.gaps.push({ name: note.channel, reason: full, about, passing: true, at });
  }
}
