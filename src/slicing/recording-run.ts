import type {
  Interval,
  Place,
  RecordedEvent,
  RecordedMessage,
  Recording,
  RecordSettings,
} from '../protocol/recording.js';
import type { SliceEvent } from '../protocol/slices.js';
import type { Missing } from '../protocol/snapshot.js';
import { boundsOf, type RoundTrip } from './clock-bounds.js';
import { isOrphan, latestCut } from './cuts.js';
import { type Cut, instanceAt, isIn, type Slice } from './slice.js';
import type { SliceWaves } from './slice-waves.js';
import { DELIVERY_MS, LISTING_MS, RECORDING_SLACK_MS } from './snapshot-run.js';
import { describeGaps, match, ORPHAN } from './solve.js';

/** How far two machines' clocks are assumed to drift apart, in parts per million. */
const DRIFT_PPM = 200;
/** How many round trips bound each agent's clock. They are spread over the recording. */
const PINGS = 8;
/** Extra time for each later wave. A full log takes seconds to send, and one late answer would lose it all. */
const PATIENCE_MS = 10_000;

interface Timing {
  trips: RoundTrip[];
  /** On its own clock: when the first wave came, and the wave that ended the recorded part. */
  firstAt: number;
  lastAt: number;
  /** Its number of events at that wave. */
  limit: number;
}

/** The turns between two positions, and for each position the turn that it is in. */
function turnsOf(
  events: readonly SliceEvent[],
  from: number,
  to: number,
  time: (at: number) => Interval,
): { turns: RecordedEvent[]; turnAt: number[] } {
  const turns: RecordedEvent[] = [];
  const turnAt: number[] = [];
  for (let position = from; position < to; position++) {
    const event = events[position] as SliceEvent;
    const [earliest, latest] = time(event.at);
    if (position === from || events[position - 1]?.turn !== event.turn)
      turns.push({ time: [earliest, latest] });
    const turn = turns.at(-1) as RecordedEvent;
    turn.time[1] = latest;
    if (event.type === 'set') turn.set = { ...turn.set, [event.name]: event.value };
    turnAt.push(turns.length - 1);
  }
  return { turns, turnAt };
}

/** Cuts the slices at both ends, and puts their events on the initiator's clock. */
function assemble(
  slices: readonly Slice[],
  timings: readonly Timing[],
  settings: RecordSettings,
  origin: number,
): Pick<Recording, 'instances' | 'messages' | 'missing' | 'driftPpm'> {
  const { driftPpm = DRIFT_PPM } = settings;
  const { messages, gaps } = match(slices, settings);
  const latestWithin = (limit: Cut): Cut => latestCut(slices, messages, limit);
  const start = latestWithin(slices.map(({ cutA }) => cutA));
  const end = latestWithin(timings.map(({ limit }) => limit));
  // A gap may matter only where one agent is far ahead of the others, so those cuts are tried too.
  const skewed = slices.map(
    (_, ahead): Cut => start.map((at, agent) => (agent === ahead ? (end[agent] as number) : at)),
  );
  const cuts = [start, end, ...skewed];
  const missing: Missing[] = describeGaps(
    gaps.filter(({ about, at }) => about === 'states' && (!at || cuts.some(at))),
  );
  if (messages.some((message) => isOrphan(start, message)))
    missing.push({ kind: 'channel', name: 'any', reason: ORPHAN });

  const turnAts: number[][] = [];
  const instances = slices.map((slice, agent) => {
    const { service, events } = slice;
    const { trips, firstAt, lastAt } = timings[agent] as Timing;
    const [from, to] = [start[agent] as number, end[agent] as number];
    const time = (at: number): Interval => {
      const [earliest, latest] = boundsOf(at, trips, driftPpm);
      // Rounded outwards, to the microsecond.
      const low = Math.floor((earliest - origin) * 1e3) / 1e3;
      const high = Math.ceil((latest - origin) * 1e3) / 1e3;
      return [Math.min(low, high), Math.max(low, high)];
    };
    const [earliest, latest] = boundsOf(firstAt, trips, driftPpm);
    const reason = `its clock drifted by more than ${driftPpm} ppm`;
    if (earliest > latest) missing.push({ kind: 'agent', name: service, reason });
    const { turns, turnAt } = turnsOf(events, from, to, time);
    turnAts.push(turnAt);
    return {
      ...instanceAt(slice, from),
      start: time(events[from - 1]?.at ?? firstAt),
      end: time(Math.min(events[to]?.at ?? lastAt, lastAt)),
      events: turns,
    };
  });

  const placeOf = (agent: number, position: number): Place | undefined => {
    const turn = turnAts[agent]?.[position - (start[agent] as number)];
    return turn === undefined ? undefined : [agent, turn];
  };
  const recorded = messages.flatMap(
    ({ kind, channel, name, payload, from, sentAt, to, receivedAt }): RecordedMessage[] => {
      const [sent, received] = [placeOf(from, sentAt), placeOf(to, receivedAt)];
      if ((!sent && !received) || isIn(start, to, receivedAt)) return [];
      return [{ kind, channel, name, payload: payload?.value, sent, received }];
    },
  );
  return { driftPpm, instances, messages: recorded, missing };
}

/** Records for a while, with a consistent cut at each end. Each cut is found as a snapshot's is. */
export function runRecording(
  settings: RecordSettings,
  waves: SliceWaves,
  done: (recording: Recording) => void,
): void {
  const { durationMs, timeoutMs = DELIVERY_MS } = settings;
  const { clock } = waves;
  const [origin, startedAt] = [clock.now(), new Date(clock.wall()).toISOString()];
  const timingOf = ({ instance, events }: Slice): Timing => {
    const trips = waves.trips.get(instance) ?? [];
    return {
      trips,
      firstAt: trips[0]?.at ?? 0,
      lastAt: trips.at(-1)?.at ?? 0,
      limit: events.length,
    };
  };

  const finish = (): void =>
    waves.send({ phase: 'cut', last: false }, PATIENCE_MS, () => {
      const timings = new Map(waves.slices.map((slice) => [slice.instance, timingOf(slice)]));
      waves.stop(timeoutMs, PATIENCE_MS, () => {
        const { slices, absent } = waves;
        const inOrder = slices.map(({ instance }) => timings.get(instance) as Timing);
        const body = assemble(slices, inOrder, settings, origin);
        done({ format: 1, startedAt, durationMs, ...body, missing: absent.concat(body.missing) });
      });
    });
  const ping = (number: number, begunAt: number): void =>
    waves.pause(begunAt + (durationMs * number) / PINGS - clock.now(), () => {
      if (number === PINGS) finish();
      else waves.send({ phase: 'ping' }, PATIENCE_MS, () => ping(number + 1, begunAt));
    });
  // An agent must keep recording even while a frozen peer holds up a wave.
  const limitMs = RECORDING_SLACK_MS + durationMs + timeoutMs + 2 * PATIENCE_MS;
  waves.send({ phase: 'start', limitMs }, 0, () =>
    waves.send({ phase: 'cut', last: false }, LISTING_MS, () => ping(0, clock.now())),
  );
}
