import { type AdapterKit, realClock } from '../../src/index.js';
import { OpenProbes } from '../toolkit/open-probes.js';
import { holderKey } from './holds.js';

/** Well inside the time that a wave gives to `verify`. */
const ANSWER_MS = 250;

/** An atomic, read-only script. It hashes the values, so we never see another process's secret. */
const SCRIPT = `
local found = {}
for index, key in ipairs(KEYS) do
  local value = redis.pcall("get", key)
  if type(value) == "string" then
    found[#found + 1] = { index - 1, redis.sha1hex(value), redis.call("pttl", key) }
  end
end
return found`;

type Row = [keyIndex: number, digest: string, ttl: number];

/** Sends EVAL with these arguments to one of the Redlock's servers. */
export type Evaluate = (args: (string | number)[]) => PromiseLike<unknown>;

interface Blockers {
  heldBy: string[];
  /** The requested keys that those holders have. */
  keys: string[];
  expiresInMs: number;
}

/** Finds who stands between a waiter and its keys. */
export class Probe {
  /** A client that is reconnecting queues commands, so one that owes an answer is not asked again. */
  readonly #servers: [Evaluate, OpenProbes][];

  constructor(
    private readonly kit: AdapterKit,
    servers: readonly Evaluate[],
  ) {
    this.#servers = servers.map((server) => [server, new OpenProbes(ANSWER_MS)]);
  }

  /**
   * A waiter needs all its keys on a majority of the servers. So a holder blocks it exactly when the
   * servers on which that holder has none of the keys are too few to be a majority.
   */
  async blockers(keys: readonly string[]): Promise<Blockers> {
    const answers = await Promise.all(this.#servers.map((server) => this.#ask(...server, keys)));
    const veto = Math.ceil(answers.length / 2);
    const rows = answers.flat();
    const holders = new Set<string>();
    let expiresInMs = 0;
    for (const digest of new Set(rows.map((row) => row[1]))) {
      const ttls = answers
        .map((answer) => answer.filter((row) => row[1] === digest))
        .filter((own) => own.length > 0)
        .map((own) => Math.max(...own.map(([, , ttl]) => (ttl < 0 ? Infinity : ttl))))
        .sort((a, b) => b - a);
      const ttl = ttls[veto - 1];
      if (ttl === undefined) continue;
      holders.add(digest);
      expiresInMs = Math.max(expiresInMs, ttl);
    }
    const taken = new Set(rows.filter((row) => holders.has(row[1])).map((row) => row[0]));
    return {
      heldBy: [...holders].sort().map(holderKey),
      keys: keys.filter((_, index) => taken.has(index)),
      expiresInMs,
    };
  }

  /** A server that does not answer counts as free. */
  async #ask(server: Evaluate, open: OpenProbes, keys: readonly string[]): Promise<Row[]> {
    if (open.overdue) return [];
    const answer = open
      .track(() => server([SCRIPT, keys.length, ...keys]) as PromiseLike<unknown[][]>)
      .then((rows) =>
        rows.map(([index, sha1, ttl]): Row => [Number(index), String(sha1), Number(ttl)]),
      )
      .catch((): Row[] => {
        this.kit.warn('the redlock adapter could not read who holds a lock, and goes on without.');
        return [];
      });
    return Promise.race([answer, realClock.sleep(ANSWER_MS).then((): Row[] => [])]);
  }
}
