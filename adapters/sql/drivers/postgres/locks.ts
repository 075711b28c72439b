import { type LockReading, LocksHidden, type Obstacle } from '../../driver.js';
import type { ProbeConnection } from './probe-connection.js';

/** One session's request for a lock, as `LOCKS_QUERY` gives it. */
interface LockRequest {
  pid: number;
  type: string;
  mode: string;
  /** Those who hold a conflicting lock, and those who are ahead in the queue for one. */
  blockers: number[];
  holders: { pid: number; mode: string }[] | null;
  relation: string | null;
  /** The start of the statement and its time, for the sessions that were asked about. */
  statement: string | null;
  started: string | null;
}

interface Answer {
  server: string;
  /** The session that answered. */
  pid: number;
  requests: LockRequest[] | null;
}

/** Reading `pg_locks` briefly holds up the lock manager, so it is skipped unless one of $1 waits. */
const LOCKS_QUERY = `
WITH locks AS (
  SELECT *, (locktype, database, relation, page, tuple, virtualxid, transactionid, classid, objid,
    objsubid)::text AS target FROM pg_locks
), asked AS (
  SELECT pid, query, query_start FROM pg_stat_activity
  WHERE pid = ANY($1::int[]) AND wait_event_type = 'Lock' AND datname = current_database()
)
SELECT json_build_object(
  'server', extract(epoch FROM pg_postmaster_start_time())::text,
  'pid', pg_backend_pid(),
  'requests', CASE WHEN EXISTS (SELECT FROM asked) THEN (
    SELECT json_agg(json_build_object(
      'pid', w.pid, 'type', w.locktype, 'mode', w.mode, 'blockers', pg_blocking_pids(w.pid),
      'holders', (SELECT json_agg(json_build_object('pid', h.pid, 'mode', h.mode))
        FROM locks h WHERE h.granted AND h.target = w.target),
      'relation', CASE WHEN a.pid IS NOT NULL THEN coalesce(w.relation,
        (SELECT min(t.relation::int8)::oid FROM locks t WHERE t.pid = w.pid AND t.locktype = 'tuple'),
        (SELECT min(t.relation::int8)::oid FROM locks t JOIN pg_class c ON c.oid = t.relation
          WHERE t.pid = w.pid AND t.mode = 'RowExclusiveLock' AND c.relkind = 'r' HAVING count(*) = 1)
        )::regclass::text END,
      'statement', left(a.query, 200), 'started', extract(epoch FROM a.query_start)::text))
    FROM locks w LEFT JOIN asked a USING (pid) WHERE NOT w.granted) END
)::text AS answer`;

const CANCEL_QUERY = `
SELECT count(pg_cancel_backend(pid))::text AS answer FROM pg_stat_activity
WHERE pid = $1 AND extract(epoch FROM query_start)::text = $2 AND state = 'active'`;

/** Postgres's table of conflicting lock modes. Each row has a column for each mode, in this order. */
const CONFLICTS: Record<string, string> = {
  AccessShareLock: '.......x',
  RowShareLock: '......xx',
  RowExclusiveLock: '....xxxx',
  ShareUpdateExclusiveLock: '...xxxxx',
  ShareLock: '..xx.xxx',
  ShareRowExclusiveLock: '..xxxxxx',
  ExclusiveLock: '.xxxxxxx',
  AccessExclusiveLock: 'xxxxxxxx',
};
const MODES = Object.keys(CONFLICTS);

const KINDS: Record<string, string> = {
  transactionid: 'row lock',
  tuple: 'row lock',
  relation: 'table lock',
  advisory: 'advisory lock',
};

type Requests = ReadonlyMap<number, LockRequest>;

function holdersAgainst({ holders, mode, blockers }: LockRequest): number[] {
  return (holders ?? [])
    .filter((held) => CONFLICTS[mode]?.[MODES.indexOf(held.mode)] === 'x')
    .map((held) => held.pid)
    .filter((pid) => blockers.includes(pid));
}

/** Postgres ends such a cycle itself, by failing a member or by reordering a queue. */
function isInCycle(request: LockRequest, requests: Requests): boolean {
  const reached = new Set(request.blockers);
  for (const pid of reached)
    for (const next of requests.get(pid)?.blockers ?? []) reached.add(next);
  return reached.has(request.pid);
}

/** What a request waits for. Unknown kinds of lock, and cycles that Postgres ends, give nothing. */
function obstacleOf(
  request: LockRequest,
  requests: Requests,
): Omit<Obstacle, 'cancel'> | undefined {
  const kind = KINDS[request.type];
  if (!kind || isInCycle(request, requests)) return undefined;
  // An advisory lock's key is a query parameter, so it must not leave the process.
  const name = request.relation ?? (request.type === 'advisory' ? 'postgres' : 'unknown table');
  const holders = holdersAgainst(request);
  if (request.type === 'tuple') {
    // A tuple lock's holder is only first in the row's queue. Whoever blocks it holds the row.
    const sessionIds = holders.flatMap((pid) => {
      const ahead = requests.get(pid);
      return ahead?.type === 'transactionid' ? holdersAgainst(ahead) : [];
    });
    return { kind, name, sessionIds };
  }
  if (holders.length > 0) return { kind, name, sessionIds: holders };
  const doubt = 'the session in the way does not hold the lock, and is only ahead in the queue';
  return { kind, name, sessionIds: request.blockers, doubt };
}

export async function readLocks(connection: ProbeConnection, pids: number[]): Promise<LockReading> {
  const answer = await connection.ask<Answer>(LOCKS_QUERY, [pids]);
  if (answer.pid !== connection.pid)
    throw new LocksHidden('a pooler such as PgBouncer hides the session ids');
  const requests = new Map(answer.requests?.map((request) => [request.pid, request]));
  return {
    server: answer.server,
    contended: requests.size > 0,
    obstacleOf(pid, text): Obstacle | undefined {
      const request = requests.get(pid);
      // A different statement means that a cursor runs ahead of ours, or that another server answered.
      if (!request?.statement || !text.startsWith(request.statement)) return undefined;
      const obstacle = obstacleOf(request, requests);
      const cancel = (): Promise<unknown> => connection.ask(CANCEL_QUERY, [pid, request.started]);
      return obstacle && { ...obstacle, cancel };
    },
  };
}
