import type { Note, SliceEvent } from '../../src/protocol/slices.js';
import type { Json } from '../../src/protocol/state.js';
import type { Slice } from '../../src/slicing/slice.js';
import type { Random } from './random.js';

/** A run that is known in full, and a brute-force oracle for its cuts. */

export interface TrueMessage {
  id: number;
  from: number;
  to: number;
  content: string;
}

/** One turn of one process: it may receive, then takes a new state, and may send. */
export interface Step {
  process: number;
  receive?: TrueMessage | undefined;
  state?: Json | undefined;
  send?: TrueMessage | undefined;
}

export interface Execution {
  initial: Json[];
  /** In the order of real time. */
  steps: Step[];
}

/** For each process, how many of its steps are included. */
export type StepCut = number[];

export const stepsOf = ({ steps }: Execution, process: number) =>
  steps.filter((s) => s.process === process);

/** The cut that the run passed through after `time` steps, or each process after its own time. */
export function cutAt({ initial, steps }: Execution, times: number | number[]): StepCut {
  return initial.map((_, process) => {
    const time = typeof times === 'number' ? times : times[process]!;
    return steps.slice(0, time).filter((step) => step.process === process).length;
  });
}

export function stateAt(execution: Execution, cut: StepCut) {
  const included = cut.map((length, process) => stepsOf(execution, process).slice(0, length));
  const sent = included.flat().flatMap((step) => step.send ?? []);
  const received = included.flat().flatMap((step) => step.receive ?? []);
  return {
    consistent: received.every((message) => sent.includes(message)),
    states: included.map(
      (steps, p) => steps.findLast((s) => s.state !== undefined)?.state ?? execution.initial[p]!,
    ),
    inTransit: sent.filter((message) => !received.includes(message)),
  };
}

export function consistentCuts(
  execution: Execution,
  from: StepCut = cutAt(execution, 0),
  to: StepCut = cutAt(execution, Infinity),
) {
  let cuts: StepCut[] = [[]];
  from.forEach((least, process) => {
    const lengths = Array.from({ length: to[process]! - least + 1 }, (_, i) => least + i);
    cuts = cuts.flatMap((cut) => lengths.map((length) => [...cut, length]));
  });
  return cuts.filter((cut) => stateAt(execution, cut).consistent);
}

/** Every message is delivered in the end. */
export function randomExecution(
  random: Random,
  options: { fifo: boolean; duplicates: boolean; steps?: number },
): Execution {
  const initial = random.times(2, 3, () => 0);
  const steps: Step[] = [];
  const flying: TrueMessage[] = [];
  const length = options.steps ?? random.int(4, 24);
  for (let id = 1; id <= length || flying.length > 0; id++) {
    let receive = id > length || random.chance(0.5) ? random.pick(flying) : undefined;
    if (receive && options.fifo)
      receive = flying.find((m) => m.from === receive!.from && m.to === receive!.to);
    if (receive) flying.splice(flying.indexOf(receive), 1);
    const process = receive?.to ?? random.int(0, initial.length - 1);
    const content = options.duplicates ? random.pick(['a', 'b']) : `m${id}`;
    const message = { id, from: process, to: random.int(0, initial.length - 1), content };
    const send = id <= length && random.chance(0.7) ? message : undefined;
    if (send) flying.push(send);
    steps.push({ process, receive, state: id, send });
  }
  return { initial, steps };
}

/** What each process would report, had the waves reached it at these cuts. */
export function slicesOf(
  execution: Execution,
  [z, a, b]: [StepCut, StepCut, StepCut],
  lane: { ordered: boolean; distinct: boolean },
): Slice[] {
  const laneOf = ({ from, to }: TrueMessage) => `${from}>${to}`;
  const keys = [
    ...new Set(execution.steps.flatMap((step) => (step.send ? laneOf(step.send) : []))),
  ];
  return execution.initial.map((_, process) => {
    const steps = stepsOf(execution, process);
    const countTo = (end: number, key: string, role: 'send' | 'receive') =>
      steps.slice(0, end).filter((step) => step[role] && laneOf(step[role]) === key).length;
    const events: SliceEvent[] = [];
    const notes: Note[] = [];
    let cutA = 0;
    for (let turn = z[process]!; turn < b[process]!; turn++) {
      const step = steps[turn]!;
      const log = (role: 'send' | 'receive') => {
        const message = step[role];
        if (!message) return;
        const key = laneOf(message);
        const ordinal = countTo(turn + 1, key, role);
        const note = {
          role,
          channel: 'c',
          name: key,
          lane: key,
          ordinal,
          hash: message.content,
          payload: { value: message.id },
        };
        events.push({ type: role, turn, at: turn, note: notes.push(note) - 1 });
      };
      log('receive');
      if (step.state !== undefined)
        events.push({ type: 'set', turn, at: turn, name: 'state', value: step.state });
      log('send');
      if (turn < a[process]!) cutA = events.length;
    }
    return {
      instance: `p${process}`,
      service: `p${process}`,
      addresses: [],
      captures: true,
      variables: { state: stateAt(execution, z).states[process]! },
      events,
      cutA,
      settled: cutA,
      notes,
      listings: [],
      lanes: keys.map((key) => ({
        lane: key,
        name: key,
        sent: countTo(z[process]!, key, 'send'),
        received: countTo(z[process]!, key, 'receive'),
        consumers: Number(key.endsWith(`>${process}`)),
        ...lane,
      })),
    };
  });
}
