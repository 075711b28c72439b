import { type ChildProcess, spawn } from 'node:child_process';
import { constants } from 'node:os';
import { isatty } from 'node:tty';
import { printWarning } from '../report/emit.js';

const FORWARDED = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR2'] as const;

interface Child {
  process: ChildProcess;
  /** Its exit code as a shell gives it. */
  exited: Promise<number>;
}

/** Starts a command on this process's stdio, and passes signals on to it while it runs. */
export function startChild([command = '', ...args]: string[], env: NodeJS.ProcessEnv): Child {
  // On Windows, npm and its like are batch files, which only a shell starts.
  const quoted = (word: string): string =>
    /^[\w./:=\\-]+$/.test(word) ? word : `"${word.replaceAll('"', '""')}"`;
  const child =
    process.platform === 'win32'
      ? spawn([command, ...args].map(quoted).join(' '), { stdio: 'inherit', env, shell: true })
      : spawn(command, args, { stdio: 'inherit', env });
  const forward = (signal: NodeJS.Signals): void => {
    // A terminal sends its keys to the command too, and a second Ctrl-C often means "skip clean-up".
    if (!(isatty(0) && (signal === 'SIGINT' || signal === 'SIGQUIT'))) child.kill(signal);
  };
  for (const signal of FORWARDED) process.on(signal, forward);
  const exited = new Promise<number>((resolve) => {
    child.on('exit', (code, signal) =>
      resolve(code ?? 128 + constants.signals[signal ?? 'SIGKILL']),
    );
    child.on('error', (error: NodeJS.ErrnoException) => {
      if (child.pid !== undefined) return printWarning(error.message);
      const absent = error.code === 'ENOENT';
      const cause = error.code === 'EACCES' ? 'no permission to run it' : error.message;
      printWarning(`cannot run "${command}": ${absent ? 'no such command' : cause}`);
      resolve(absent ? 127 : 126);
    });
  }).finally(() => {
    for (const signal of FORWARDED) process.off(signal, forward);
  });
  return { process: child, exited };
}
