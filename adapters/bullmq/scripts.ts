/** Each script is atomic and read-only. KEYS[1] routes it in a cluster. ARGV[1] is the queue. */

/** The server's own id, which does not depend on how its host is spelt. */
export const IDENTIFY = `
local info = redis.pcall("info", "server")
return type(info) == "string" and string.match(info, "run_id:(%x+)") or ""`;

export const COUNTED = [
  'waiting',
  'paused',
  'prioritized',
  'delayed',
  'active',
  'waiting for children',
];

/** Gives the counts in the order of COUNTED. A scheduler's run counts as delayed only for a retry. */
export const COUNT = `
local base = ARGV[1] .. ":"
local delayed = redis.call("zcard", base .. "delayed")
if delayed > 0 then
  local schedulers = redis.call("zrange", base .. "repeat", 0, -1, "withscores")
  for i = 1, #schedulers, 2 do
    local id = "repeat:" .. schedulers[i] .. ":" .. schedulers[i + 1]
    if redis.call("zscore", base .. "delayed", id) and redis.call("hexists", base .. id, "processedOn") == 0 then
      delayed = delayed - 1
    end
  end
end
local waiting, paused = redis.call("llen", base .. "wait"), redis.call("llen", base .. "paused")
if redis.call("hexists", base .. "meta", "paused") == 1 then waiting, paused = 0, waiting + paused end
return { waiting, paused, redis.call("zcard", base .. "prioritized"), delayed,
  redis.call("llen", base .. "active"), redis.call("zcard", base .. "waiting-children") }`;

export type Listed = [id: string, timestamp: string, attempt: number, data: string][] | string;

/**
 * Gives each unfinished job's id, timestamp, current or next attempt, and data, or else a string that
 * says why it cannot. The script blocks Redis while it runs, so its work is limited.
 */
export const LIST = `
local base = ARGV[1] .. ":"
local lists, sets = { "active", "wait", "paused" }, { "prioritized", "delayed", "waiting-children" }
local size, bytes, jobs = 0, 0, {}
for i = 1, 3 do size = size + redis.call("llen", base .. lists[i]) + redis.call("zcard", base .. sets[i]) end
if size > 10000 then return "over 10000 jobs to list" end

local function add(ids, active)
  for _, id in ipairs(ids) do
    local job = redis.call("hmget", base .. id, "timestamp", "ats", "data", "stc")
    if job[1] then
      if tonumber(job[4] or 0) > 0 or (active and redis.call("exists", base .. id .. ":lock") == 0) then
        return "a job has stalled"
      end
      bytes = bytes + #(job[3] or "")
      if bytes > 16 * 2 ^ 20 then return "over 16 MiB of job data to list" end
      jobs[#jobs + 1] = { id, job[1], tonumber(job[2] or 0) + (active and 0 or 1), job[3] or "{}" }
    end
  end
end

for i = 1, 3 do
  local refusal = add(redis.call("lrange", base .. lists[i], 0, -1), i == 1)
    or add(redis.call("zrange", base .. sets[i], 0, -1), false)
  if refusal then return refusal end
end
return jobs`;

/** What stands in the way of a job. For a flow parent it describes one descendant, in `queue`. */
export type Obstacle = [
  state: 'unknown' | 'active' | 'waiting' | 'removed' | 'failed',
  queue: string,
  depth: number,
  /** The SHA-1 of an active job's lock token. */
  run: string,
];

/**
 * Gives an Obstacle for each id from ARGV[3] on. ARGV[2] is the time.
 *
 * A job counts as waiting if it is in no other state, so a long queue need not be searched. A job
 * whose delay is over is waiting too, since only a worker with a free slot promotes it. A parent
 * needs every child, so any one child blocks it, unless the failure of another would release it.
 */
export const OBSTACLES = `
local rank = { unknown = 0, active = 1, waiting = 2, removed = 3, failed = 4 }
local actives, budget = {}, 1000

local function isActive(base, id)
  if not actives[base] then
    actives[base] = {}
    for _, each in ipairs(redis.call("lrange", base .. "active", 0, -1)) do actives[base][each] = true end
  end
  return actives[base][id]
end

local function releasesParent(key)
  local fields = redis.call("hmget", key, "parent", "opts")
  return string.find((fields[1] or "") .. (fields[2] or ""), '"[fc]pof":true')
end

local function obstacle(queue, id, depth)
  local base = queue .. ":"
  local function is(state, run) return { state, queue, depth, run or "" } end
  local function score(set) return redis.call("zscore", base .. set, id) end
  if redis.call("exists", base .. id) == 0 then return is("removed") end
  if score("completed") then return is("unknown") end
  if score("failed") then return is(depth > 0 and "failed" or "unknown") end
  if isActive(base, id) then
    local token = redis.call("get", base .. id .. ":lock")
    return token and is("active", redis.sha1hex(token)) or is("unknown")
  end
  if score("waiting-children") then
    local found, dependencies = is("unknown"), base .. id .. ":dependencies"
    local size = redis.call("scard", dependencies)
    if size > budget then return found end
    budget = budget - size
    for _, key in ipairs(redis.call("smembers", dependencies)) do
      if size > 1 and releasesParent(key) then return is("unknown") end
      local childQueue, childId = string.match(key, "^(.*):([^:]*)$")
      if childQueue and redis.call("exists", childQueue .. ":meta") == 1 then
        local child = obstacle(childQueue, childId, depth + 1)
        if rank[child[1]] > rank[found[1]] then found = child end
      end
    end
    return found
  end
  local due = score("delayed")
  if due and tonumber(due) / 4096 > tonumber(ARGV[2]) then return is("unknown") end
  return is(redis.call("hexists", base .. "meta", "paused") == 1 and "unknown" or "waiting")
end

local result = {}
for i = 3, #ARGV do result[i - 2] = obstacle(ARGV[1], ARGV[i], 0) end
return result`;
