import { shorten } from '../../protocol/limits.js';
import type { Answer, Condition, QueueEntry, Tally } from '../../protocol/state.js';
import { take } from '../../util/collections.js';
import { attempt } from '../../util/errors.js';
import { sameJson } from '../../util/json.js';
import type { QueueCounts } from '../api/option-types.js';
import type { QueueRecord } from '../ledger/channel.js';
import { textOf } from '../ledger/labels.js';
import type { Ledger } from '../ledger/ledger.js';
import { messagesAnswer, timeSignature } from './time-answer.js';

export type Probes = ReadonlyMap<QueueRecord, QueueCounts | string>;

const BUSY_NAMES_MAX = 5;

export function isIdle(ledger: Ledger): boolean {
  return ledger.tasks.size + ledger.looseWaits.size + ledger.work.size === 0 && !ledger.overflowed;
}

export function countedTallies(ledger: Ledger): Tally[] {
  return [...ledger.countedChannels].map(({ name, sent, received }) => ({
    channel: name,
    sent,
    received,
  }));
}

function busyWords(ledger: Ledger): string[] {
  const words: string[] = [];
  for (const task of take(ledger.tasks, BUSY_NAMES_MAX)) {
    const abandoned = !task.ended && attempt(() => task.serving?.abandoned?.());
    const state = abandoned ? ' (not answered, and its client has left)' : '';
    words.push(shorten(`${task.ended ? 'work left by' : 'task'} ${textOf(task.name)}${state}`));
  }
  for (const wait of ledger.looseWaits) {
    if (words.length === BUSY_NAMES_MAX) break;
    words.push(`a wait for ${textOf(wait.label)}`);
  }
  words.push(...take(ledger.work, BUSY_NAMES_MAX - words.length).map(shorten));
  const rest = ledger.tasks.size + ledger.looseWaits.size + ledger.work.size - words.length;
  if (rest > 0) words.push(`${rest} more`);
  if (ledger.overflowed) words.push('tasks that were too many to track');
  return words;
}

function isPast(ledger: Ledger, clock: string, time: number): boolean | undefined {
  const variable = ledger.variables.get(clock);
  return variable && typeof variable.value === 'number' && variable.value > time;
}

/** Whether this agent's own state makes the condition false. */
export function rulesOut(ledger: Ledger, condition: Condition): boolean {
  switch (condition.kind) {
    case 'idle':
      return !isIdle(ledger);
    case 'time':
      return isPast(ledger, condition.clock, condition.past) === false;
    case 'variables':
      return Object.entries(condition.until ?? {}).some(([name, value]) => {
        const variable = ledger.variables.get(name);
        return variable !== undefined && !sameJson(variable.value, value);
      });
  }
}

export function concerns(condition: Condition, service: string): boolean {
  return condition.services?.includes(service) ?? true;
}

/** Changes with every relevant event. Undefined while the condition is ruled out here. */
export function signatureOf(ledger: Ledger, condition: Condition): string | undefined {
  if (rulesOut(ledger, condition)) return undefined;
  switch (condition.kind) {
    case 'idle':
      return String(ledger.activeVersion);
    case 'time':
      return timeSignature(ledger, condition.past);
    case 'variables':
      return condition.names.map((name) => ledger.variables.get(name)?.relevantVersion).join();
  }
}

function queueEntries(ledger: Ledger, probes: Probes): QueueEntry[] {
  return [...ledger.queues].map((queue) => {
    const { key, name, channel, consumers, active } = queue;
    const probe = probes.get(queue);
    const counts: Partial<QueueCounts> =
      typeof probe === 'string' ? { detail: probe } : (probe ?? {});
    const { pending, consumers: brokerConsumers, retains } = counts;
    const detail = counts.detail && shorten(counts.detail);
    return { key, name, channel, consumers, active, pending, brokerConsumers, retains, detail };
  });
}

export function answer(
  ledger: Ledger,
  condition: Condition,
  since: number,
  probes: Probes,
): Answer {
  const ruledOut = rulesOut(ledger, condition);
  switch (condition.kind) {
    case 'variables': {
      const values = condition.names
        .flatMap((name) => ledger.variables.get(name) ?? [])
        .map(({ name, value, version }) => ({ name, value, dirty: version > since }));
      return { kind: 'variables', ruledOut, values };
    }
    case 'time': {
      const past = isPast(ledger, condition.clock, condition.past);
      const queues = queueEntries(ledger, probes);
      return { kind: 'time', ruledOut, past, queues, ...messagesAnswer(ledger, condition.past) };
    }
    case 'idle': {
      const queues = queueEntries(ledger, probes);
      const version = ledger.activeVersion;
      const [busy, tallies] = [busyWords(ledger), countedTallies(ledger)];
      return { kind: 'idle', ruledOut, dirty: version > since, version, busy, queues, tallies };
    }
  }
}
