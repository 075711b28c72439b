import type { Interval, Recording } from '../protocol/recording.js';
import type { InstanceState } from '../protocol/snapshot.js';
import type { Json } from '../protocol/state.js';
import { momentsOf, type Order, stampsOf } from './clocks.js';

/** A stretch in which an instance's variables stood still. */
export interface LocalState {
  state: InstanceState;
  /** The moments that begin and end it. */
  from: number;
  began: Interval;
  ended: Interval;
}

/** For each instance, the index of one of its local states. */
export type Point = number[];

/** Events that change none of `names` begin no state. They still order the others. */
export function localStatesOf(
  recording: Recording,
  names: readonly string[] | undefined,
): LocalState[][] {
  const pick = (values: Record<string, Json> = {}): [string, Json][] =>
    Object.entries(values).filter(([name]) => names?.includes(name) ?? true);
  return recording.instances.map((recorded) => {
    const { service, instance, events, end } = recorded;
    const moments = momentsOf(recorded);
    const states: LocalState[] = [];
    [recorded.variables, ...events.map((event) => event.set)].forEach((values, from) => {
      const [changes, previous, began] = [pick(values), states.at(-1), moments[from] as Interval];
      if (previous && changes.length === 0) return;
      if (previous) previous.ended = began;
      const variables = { ...previous?.state.variables, ...Object.fromEntries(changes) };
      states.push({ state: { service, instance, variables }, from, began, ended: end });
    });
    return states;
  });
}

/** The consistent global states of a recording. */
export class Lattice {
  /** For each instance and local state: the least state of every instance that can go with it. */
  readonly #needs: Point[][];
  readonly #vector: Int32Array[][];

  constructor(
    recording: Recording,
    readonly states: LocalState[][],
    order: Order,
  ) {
    this.#vector = stampsOf(recording, order).vector;
    // The last moment is the end of watching, which no state goes with.
    const stateAt = states.map((own, instance) => {
      let index = 0;
      return (this.#vector[instance] as Int32Array[]).map((_, moment, all) => {
        if (own[index + 1]?.from === moment) index++;
        return moment === all.length - 1 ? own.length : index;
      });
    });
    this.#needs = states.map((own, instance) =>
      own.map(({ from }) =>
        Array.from(
          this.#vector[instance]?.[from] ?? [],
          (moment, other) => stateAt[other]?.[moment] as number,
        ),
      ),
    );
  }

  /** The least consistent point from `point` on at which every instance `accepts`, if there is one. */
  least(
    point: Point,
    accepts: (instance: number, index: number) => boolean = () => true,
  ): Point | undefined {
    const result = [...point];
    const pending = new Set(result.keys());
    for (const instance of pending) {
      pending.delete(instance);
      const count = this.states[instance]?.length as number;
      let index = result[instance] as number;
      while (index < count && !accepts(instance, index)) index++;
      if (index >= count) return undefined;
      result[instance] = index;
      this.#needs[instance]?.[index]?.forEach((need, other) => {
        if (need <= (result[other] as number)) return;
        result[other] = need;
        pending.add(other);
      });
    }
    return result;
  }

  get bottom(): Point | undefined {
    return this.least(this.states.map(() => 0));
  }

  successors(point: Point): Point[] {
    return point.flatMap((index, instance) => {
      const needs = this.#needs[instance]?.[index + 1];
      const ready = needs?.every(
        (need, other) => other === instance || need <= (point[other] as number),
      );
      return ready ? [point.with(instance, index + 1)] : [];
    });
  }

  /** The least cut of the recording that has these states: for each instance, its number of events. */
  cutOf(point: Point): number[] {
    const stamps = point.map(
      (index, instance) => this.#vector[instance]?.[this.states[instance]?.[index]?.from as number],
    );
    return point.map((_, other) =>
      stamps.reduce((most, stamp) => Math.max(most, stamp?.[other] ?? 0), 0),
    );
  }
}
