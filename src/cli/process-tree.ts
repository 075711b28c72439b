import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { groupBy } from '../util/collections.js';
import { attempt } from '../util/errors.js';

const KILL_AFTER_MS = 2000;
const POLL_MS = 50;

interface Entry {
  pid: number;
  parent: number;
  state: string;
}

/** Slim Linux images have no `ps`. */
function procLine(pid: string): string {
  const stat = attempt(() => readFileSync(`/proc/${pid}/stat`, 'utf8'));
  return stat ? `${pid} ${stat.slice(stat.lastIndexOf(')') + 1)}` : '';
}

function liveProcesses(): Entry[] {
  const lines =
    process.platform === 'linux'
      ? readdirSync('/proc').flatMap((name) => (/^\d+$/.test(name) ? procLine(name) : []))
      : String(spawnSync('ps', ['-A', '-o', 'pid=', '-o', 'state=', '-o', 'ppid=']).stdout).split(
          '\n',
        );
  return lines
    .map((line): Entry => {
      const [pid, state = 'Z', parent] = line.trim().split(/\s+/);
      return { pid: Number(pid), parent: Number(parent), state };
    })
    .filter(({ state }) => !state.startsWith('Z'));
}

/** Those of `roots` that still run, and their descendants. */
function treeOf(roots: Set<number>): Set<number> {
  const live = liveProcesses();
  if (live.length === 0) return roots;
  const children = groupBy(live, ({ parent }) => parent);
  const tree = new Set(live.map(({ pid }) => pid).filter((pid) => roots.has(pid)));
  for (const pid of tree) for (const child of children.get(pid) ?? []) tree.add(child.pid);
  return tree;
}

function signalAll(pids: Set<number>, signal: NodeJS.Signals): void {
  // A process may have just ended.
  for (const pid of pids) attempt(() => process.kill(pid, signal));
}

/**
 * Ends a command and all that it started: a hung process behind `npm test` would keep CI's pipes
 * open. A process group would be simpler, but would take the terminal away from the command.
 */
export async function endTree(root: number): Promise<void> {
  if (process.platform === 'win32') {
    spawnSync('taskkill', ['/pid', String(root), '/t', '/f']);
    return;
  }
  let tree = treeOf(new Set([root]));
  signalAll(tree, 'SIGTERM');
  const deadline = performance.now() + KILL_AFTER_MS;
  while (tree.size > 0 && performance.now() < deadline) {
    await sleep(POLL_MS);
    tree = treeOf(tree);
  }
  signalAll(tree, 'SIGKILL');
}
