import type { UnstampedTally } from '../../protocol/state.js';
import { Recent, WeakList } from '../../util/collections.js';
import type { Recorder } from '../recording/recorder.js';
import type { ChannelRecord, LaneRecord, QueueRecord } from './channel.js';
import { anyOf } from './few.js';
import { List, type ListNode } from './list.js';
import { type ResourceRecord, WaitLedger, type WaitRecord } from './records.js';
import { Stamps } from './stamps.js';
import type { VariableRecord } from './variable.js';

/** A request can outlive its call by as long as the network takes, which this is meant to exceed. */
const ABANDONED_MS = 2000;
const ABANDONED_MAX = 1000;

/** An agent's account of its process. It is pure, so the simulator keeps the same one. */
export class Ledger extends WaitLedger {
  /** Every resource and channel that is still alive, for people to look at. */
  readonly resources = new WeakList<ResourceRecord>();
  readonly channels = new WeakList<ChannelRecord>();
  /** Work that no task or wait stands for, by its label. It counts only for termination. */
  readonly work = new List<string>();
  readonly queues = new Set<QueueRecord>();
  readonly lanes = new Set<LaneRecord>();
  /** Empty unless a snapshot is under way. */
  readonly recorders = new Set<Recorder>();
  /** The messages with no stamp, by the name of their counted or queued channel. */
  readonly unstamped = new Map<string, UnstampedTally>();
  /** Calls that failed a moment ago, and whose requests may still arrive. */
  readonly abandoned = new Recent<WaitRecord>(this.clock, ABANDONED_MS, ABANDONED_MAX);
  /** The calls and handlers that have ended, by virtual time. Each counts as a receipt. */
  readonly ended = new Stamps();
  readonly countedChannels = new Set<ChannelRecord>();
  readonly stampedChannels = new Set<ChannelRecord>();
  readonly variables = new Map<string, VariableRecord>();
  /** Whether a wait may ever be broken. If not, none prepares for it. */
  breaks = false;

  /** Returns the function that ends it, which is safe to call twice. */
  beginWork(label: string): () => void {
    let node: ListNode<string> | undefined = this.enrol(this.work, label);
    this.tick();
    return () => {
      if (!node) return;
      this.work.leave(node);
      node = undefined;
      this.tick();
    };
  }

  /** The pending waits that have these ids, which a wave must have reported. */
  waitsWith(ids: readonly string[]): WaitRecord[] {
    const wanted = new Set(ids);
    const found: WaitRecord[] = [];
    for (const { waits } of wanted.size > 0 ? this.reachedTasks : [])
      anyOf(waits, (wait) => void (wanted.has(this.idOf(wait)) && found.push(wait)));
    return found;
  }
}
