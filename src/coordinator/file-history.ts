import {
  appendFile,
  open,
  readFile,
  realpath,
  rename,
  rm,
  stat,
  writeFile,
} from 'node:fs/promises';
import type { Incident } from '../protocol/incident.js';
import { LIMITS } from '../protocol/limits.js';
import { messageOf } from '../util/errors.js';
import { MemoryHistory } from './history.js';
import { HEADER, lineOf, parseHistory } from './history-format.js';
import type { Log } from './log.js';

const OWNER_ONLY = 0o600;
const CAUSES: Record<string, string> = {
  ENOENT: 'its folder does not exist',
  ENOTDIR: 'its folder does not exist',
  EISDIR: 'expected a file, got a folder',
  EACCES: 'no permission to write it',
  EROFS: 'the disk is read-only',
  ENOSPC: 'the disk is full',
  EDQUOT: 'the disk quota is used up',
  EFBIG: 'the file is as large as the system allows',
};

function faultOf(file: string, error: unknown): string {
  const cause = CAUSES[(error as NodeJS.ErrnoException).code ?? ''] ?? messageOf(error);
  return `cannot keep the history in ${file}: ${cause}`;
}

/** Appends each change to a file, one write at a time. Detection never waits for the disk. */
class FileHistory extends MemoryHistory {
  #pending = '';
  #writing: Promise<void> | undefined;
  /** True if the file has missed a change, so that it must be rewritten whole. */
  #behind = false;
  #failing = false;

  constructor(
    private readonly file: string,
    records: Incident[],
    private bytes: number,
    private readonly log: Log,
  ) {
    super();
    for (const incident of records) super.record(incident);
  }

  override record(incident: Incident): void {
    super.record(incident);
    if (this.#pending.length > LIMITS.historyBytes) this.#behind = true;
    else this.#pending += lineOf(incident);
    this.#writing ??= this.#drain();
  }

  override async close(): Promise<void> {
    await this.#writing;
    if (this.#behind) await this.#write();
  }

  async #drain(): Promise<void> {
    do await this.#write();
    while (this.#pending !== '');
    this.#writing = undefined;
  }

  async #write(): Promise<void> {
    const text = this.#pending;
    this.#pending = '';
    this.bytes += Buffer.byteLength(text);
    try {
      // A file that someone has moved or emptied needs its header again.
      const gone = !(await stat(this.file).catch(() => undefined))?.size;
      if (gone || this.#behind || this.bytes > LIMITS.historyFileBytes) await this.#rotate();
      else await appendFile(this.file, text, { mode: OWNER_ONLY });
      this.#failing = false;
    } catch (error) {
      if (!this.#failing) {
        const message = `${faultOf(this.file, error)}. Keeping it in memory, and trying again at the next incident.`;
        this.log({ event: 'fault', message });
      }
      this.#behind = this.#failing = true;
    }
  }

  /** The rename is atomic, so a kill leaves either the old file or the new one. */
  async #rotate(): Promise<void> {
    const text = HEADER + this.records().map(lineOf).join('');
    this.#pending = '';
    this.#behind = false;
    const next = `${this.file}.next`;
    try {
      await writeFile(next, text, { mode: OWNER_ONLY, flush: true });
      await rename(next, this.file);
    } finally {
      await rm(next, { force: true });
    }
    this.bytes = Buffer.byteLength(text);
  }
}

/** Loads the file, or creates it. A file of any other kind is refused and left as it is. */
export async function openFileHistory(file: string, log: Log): Promise<MemoryHistory> {
  try {
    if ((await stat(file).catch(() => undefined))?.isFIFO()) throw new Error('expected a file');
    await (await open(file, 'a', OWNER_ONLY)).close();
    const found = await stat(file);
    if (!found.isFile()) throw new Error('expected a file');
    if (found.size > LIMITS.resultBytes) throw new Error('it is too large to be a history file');
    const text = await readFile(file, 'utf8');
    const { history, damaged } = parseHistory(text);
    if (damaged.length > 0) {
      const message = `${file}: skipped ${damaged.length} damaged line(s), from line ${damaged[0]}`;
      log({ event: 'fault', message });
    }
    // A line that was cut short must not swallow the next one.
    if (HEADER.startsWith(text)) await appendFile(file, HEADER.slice(text.length));
    else if (!text.endsWith('\n')) await appendFile(file, '\n');
    return new FileHistory(await realpath(file), history.records(), found.size, log);
  } catch (cause) {
    throw new Error(faultOf(file, cause), { cause });
  }
}
