import type {
  Awaited,
  Consent,
  TaskEntry,
  WaitsQuery,
  WaitsReading,
} from '../../protocol/entries.js';
import type { Site } from '../../protocol/incident.js';
import type { HoldRecord, TaskRecord, WaitRecord } from '../ledger/records.js';
import type { Recorder, RecorderOptions } from '../recording/recorder.js';
import type { Reached } from './reach.js';

/** What only the runtime can tell: who awaits a wait, and the lines involved. */
export interface Evidence {
  wait(wait: WaitRecord): { awaited: Awaited; stack: Site[]; breakable?: boolean };
  hold(hold: HoldRecord): Site | undefined;
  task?(task: TaskRecord): Pick<TaskEntry, 'trace' | 'waitedMs'>;
}

/** All that readers need besides the ledger. A session with a coordinator is one, and so is the simulator. */
export interface ReaderHost extends RecorderOptions {
  readonly settings: {
    service: string;
    suspectAfterMs: number;
    stallAfterMs: number;
    break: Consent;
    pageBytes?: number | undefined;
  };
  /** Something has happened that could make this watch's predicate true. */
  relevant(watch: string): void;
  /** Gathers evidence, which may take some turns of the event loop. */
  explain(reached: Reached, done: (evidence: Evidence) => void): void;
  /** Repeats `step` while it returns true, over some turns of the event loop. It may give up. */
  pace(step: () => boolean, done: () => void): void;
  /** Tells a new recorder of the calls and messages that are under way, a few at each step. */
  survey(recorder: Recorder): Iterable<undefined>;
  listensOn(address: string): boolean;
  /** Whether the event loop has emptied for good. */
  isFinal(): boolean;
  /** Says who is to emit each signal, given those that the coordinator can. */
  chooseEmitters?(offered: WaitsQuery['signals']): WaitsReading['nominations'];
}
