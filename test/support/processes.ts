import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { onTestFinished } from 'vitest';

export { sleep };

/** Polls until `read` gives something truthy, and returns it. */
export async function until<T>(
  read: () => T | Promise<T>,
  what = String(read),
  timeoutMs = 15_000,
) {
  const deadline = Date.now() + timeoutMs;
  for (;;) {
    const value = await read();
    if (value) return value as NonNullable<T>;
    if (Date.now() > deadline) throw new Error(`Timed out waiting for ${what}`);
    await sleep(5);
  }
}

export interface Program {
  child: ChildProcess;
  stdout: string;
  stderr: string;
  /** What it passed to `process.send`. */
  messages: any[];
  /** The exit code, once its output is complete. */
  exited: Promise<number | null>;
}

/** Runs a script in its own process, which is killed when the test ends. */
export function startProgram(
  file: string,
  {
    args = [] as string[],
    env = {},
    execArgv = [] as string[],
    cwd = process.cwd(),
    execPath = process.execPath,
  } = {},
): Program {
  const child = fork(file, args, {
    cwd,
    execArgv,
    execPath,
    env: { ...process.env, ...env },
    silent: true,
  });
  const exited = once(child, 'close').then(([code]) => code);
  const program: Program = { child, stdout: '', stderr: '', messages: [], exited };
  child.stdout!.on('data', (chunk) => (program.stdout += chunk));
  child.stderr!.on('data', (chunk) => (program.stderr += chunk));
  child.on('message', (message) => program.messages.push(message));
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await exited;
  });
  return program;
}

/** The first message that `matches`. Fails with the program's stderr if it exits first. */
export function messageFrom(program: Program, matches: (message: any) => unknown = () => true) {
  return until(() => {
    const found = program.messages.find(matches);
    if (!found && program.child.exitCode !== null && !program.child.connected) {
      throw new Error(`The program exited with ${program.child.exitCode}:\n${program.stderr}`);
    }
    return found;
  }, `a message matching ${matches}`);
}

/** A loopback port that was free a moment ago, for programs that must be told theirs. */
export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as { port: number };
  await new Promise((resolve) => server.close(resolve));
  return port;
}
