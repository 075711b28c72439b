import type { Place, Recording } from '../protocol/recording.js';

/** Gives each event a column: by time, but never a receipt before its send. */
export interface Timeline {
  places: Place[];
  /** By instance and event. */
  columns: number[][];
}

export function timelineOf({ instances, messages }: Recording): Timeline {
  const causes = instances.map(() => new Map<number, Place[]>());
  for (const { sent, received } of messages) {
    if (!sent || !received || sent[0] === received[0]) continue;
    const own = causes[received[0]] as Map<number, Place[]>;
    const sends = own.get(received[1]) ?? [];
    sends.push(sent);
    own.set(received[1], sends);
  }
  const places: Place[] = [];
  const columns = instances.map((): number[] => []);
  const placed = ([instance, event]: Place): boolean => event < (columns[instance]?.length ?? 0);
  for (;;) {
    let best: { place: Place; time: number; ready: boolean } | undefined;
    for (const [instance, { length }] of columns.entries()) {
      const interval = instances[instance]?.events[length]?.time;
      if (!interval) continue;
      const time = interval[0] + interval[1];
      // Where messages form a cycle none is ready, and time alone decides.
      const ready = causes[instance]?.get(length)?.every(placed) ?? true;
      if (!best || (ready === best.ready ? time < best.time : ready))
        best = { place: [instance, length], time, ready };
    }
    if (!best) return { places, columns };
    columns[best.place[0]]?.push(places.length);
    places.push(best.place);
  }
}

/** Where a cut crosses each row: between two columns, and as straight as its events allow. */
export function crossingsOf({ columns }: Timeline, cut: number[]): number[] {
  const last = Math.max(-1, ...columns.map((own, row) => own[(cut[row] ?? 0) - 1] ?? -1));
  return columns.map((own, row) => Math.min(last + 1, own[cut[row] ?? 0] ?? Infinity) - 0.5);
}
