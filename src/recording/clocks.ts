import type { Interval, Recording } from '../protocol/recording.js';

/**
 * What puts one event before another. `messages`: Lamport's happened-before. `clocks`: Stoller's
 * "definitely before", which also sees order through a database or a lease. `both`: either.
 */
export type Order = 'messages' | 'clocks' | 'both';

export class CyclicRecording extends Error {}

/** An instance's start, events and end: its moments. Moment k begins its state k. */
export function momentsOf({ start, events, end }: Recording['instances'][number]): Interval[] {
  return [start, ...events.map((event) => event.time), end];
}

/** For each instance and moment, the moments of other instances that directly precede it. */
function causesOf(recording: Recording, order: Order): [instance: number, moment: number][][][] {
  const moments = recording.instances.map(momentsOf);
  const causes = moments.map((times) => times.map((): [number, number][] => []));
  for (const { sent, received } of order === 'clocks' ? [] : recording.messages) {
    if (!sent || !received) continue;
    const exists = ([instance, event]: [number, number]): boolean =>
      event < (moments[instance]?.length ?? 0) - 2;
    if (!exists(sent) || !exists(received))
      throw new TypeError('expected each message to join two recorded events');
    if (sent[0] !== received[0])
      causes[received[0]]?.[received[1] + 1]?.push([sent[0], sent[1] + 1]);
  }
  if (order === 'messages') return causes;
  moments.forEach((own, instance) => {
    moments.forEach((others, other) => {
      if (other === instance) return;
      let before = 0;
      own.forEach(([earliest], moment) => {
        const known = before;
        while (before < others.length && (others[before] as Interval)[1] < earliest) before++;
        if (before > known) causes[instance]?.[moment]?.push([other, before - 1]);
      });
    });
  });
  return causes;
}

export interface Stamps {
  /** For each instance and moment: the latest moment of every instance that it includes. */
  vector: Int32Array[][];
  lamport: number[][];
}

/** Works out the clocks, since no message carries one, by visiting each moment after its causes. */
export function stampsOf(recording: Recording, order: Order): Stamps {
  const causes = causesOf(recording, order);
  const vector = causes.map((): Int32Array[] => []);
  const lamport = causes.map((): number[] => []);
  for (let progress = true; progress; ) {
    progress = false;
    causes.forEach((own, instance) => {
      const [stamps, numbers] = [vector[instance] as Int32Array[], lamport[instance] as number[]];
      for (let direct = own[stamps.length]; direct; direct = own[stamps.length]) {
        if (direct.some(([other, moment]) => !vector[other]?.[moment])) return;
        const stamp = stamps.at(-1)?.slice() ?? new Int32Array(causes.length);
        let number = numbers.at(-1) ?? -1;
        for (const [other, moment] of direct) {
          vector[other]?.[moment]?.forEach((known, index) => {
            stamp[index] = Math.max(stamp[index] as number, known);
          });
          number = Math.max(number, lamport[other]?.[moment] as number);
        }
        stamp[instance] = stamps.length;
        stamps.push(stamp);
        numbers.push(number + 1);
        progress = true;
      }
    });
  }
  if (vector.some((stamps, instance) => stamps.length < (causes[instance]?.length ?? 0))) {
    throw new CyclicRecording('its events cannot be put in order');
  }
  return { vector, lamport };
}
