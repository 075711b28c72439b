/** One session's request for a lock, as `LOCKS_QUERY` gives it. */
export interface LockRequest {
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

export interface Reading {
  /** The same under every host name, and new at each start of the server. */
  server: string;
  /** The session that answered. */
  pid: number;
  requests: LockRequest[] | null;
}

export interface Obstacle {
  kind: string;
  name: string;
  pids: number[];
  doubt?: string;
}

/** Reading `pg_locks` briefly holds up the lock manager, so it is skipped unless one of $1 waits. */
export const LOCKS_QUERY = `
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

export const CANCEL_QUERY = `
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

/** What a request waits for, unless that is unknown or Postgres's own business. */
export function obstacleOf(request: LockRequest, requests: Requests): Obstacle | undefined {
  const kind = KINDS[request.type];
  if (!kind || isInCycle(request, requests)) return undefined;
  // An advisory lock's key is a parameter of the query, so it stays here.
  const name = request.relation ?? (request.type === 'advisory' ? 'postgres' : 'unknown table');
  const holders = holdersAgainst(request);
  if (request.type === 'tuple') {
    // A tuple lock is only the first place in a row's queue. The row is with whoever that one awaits.
    const pids = holders.flatMap((pid) => {
      const ahead = requests.get(pid);
      return ahead?.type === 'transactionid' ? holdersAgainst(ahead) : [];
    });
    return { kind, name, pids };
  }
  if (holders.length > 0) return { kind, name, pids: holders };
  const doubt = 'the session in the way does not hold the lock, and is only ahead in the queue';
  return { kind, name, pids: request.blockers, doubt };
}
