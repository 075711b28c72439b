// The solver alone, on two agents in a ping-pong whose first send is late, so the whole slice unravels.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { solve } from '../../dist/src/slicing/solve.js';
import { median } from './support.mjs';

const SIZES = [100_000, 1_000_000];
const RUNS = 3;

function slicesOf(kind, size) {
  const slices = [0, 1].map((agent) => ({
    instance: `i${agent}`,
    service: `s${agent}`,
    addresses: [`a${agent}`],
    captures: false,
    variables: {},
    events: [],
    notes: [],
    listings: [],
    lanes: (kind === 'lanes' ? [0, 1] : []).map((to) => ({
      lane: `to${to}`,
      name: `to${to}`,
      sent: 0,
      received: 0,
      ordered: true,
      distinct: false,
      consumers: 0,
    })),
  }));
  const note = (agent, role, rest) =>
    slices[agent].notes.push({ role, channel: 'c', name: 'n', ...rest }) - 1;
  const log = (agent, type, index) => {
    const { events } = slices[agent];
    events.push({ type, note: index, turn: events.length, at: 0 });
  };
  for (let ordinal = 1; ordinal <= size / 4; ordinal++) {
    if (kind === 'lanes') {
      for (const to of [1, 0]) {
        const rest = { lane: `to${to}`, ordinal, hash: 'h' };
        log(1 - to, 'send', note(1 - to, 'send', rest));
        log(to, 'receive', note(to, 'receive', rest));
      }
    } else {
      const id = `connection#${ordinal}`;
      const call = note(0, 'call', { id, address: 'a1', stage: 'answered' });
      const serve = note(1, 'serve', { id });
      log(0, 'send', call);
      log(1, 'receive', serve);
      log(1, 'send', serve);
      log(0, 'receive', call);
    }
  }
  return slices;
}

/** A third agent's late message is the first that agent 0 receives, and all else depends on it. */
function withLateSend(slices) {
  const lane = { lane: 'late', name: 'late', sent: 0, received: 0, ordered: true, consumers: 0 };
  const end = (role) => ({ role, channel: 'c', name: 'n', lane: 'late', ordinal: 1 });
  const [first] = slices;
  first.lanes.push(lane);
  first.events.unshift({
    type: 'receive',
    note: first.notes.push(end('receive')) - 1,
    turn: -1,
    at: 0,
  });
  const events = [{ type: 'send', note: 0, turn: 0, at: 0 }];
  const late = {
    ...first,
    addresses: [],
    lanes: [lane],
    notes: [end('send')],
    events,
    cutA: 0,
    settled: 0,
  };
  return [
    ...slices.map((slice) => ({
      ...slice,
      cutA: slice.events.length,
      settled: slice.events.length,
    })),
    late,
  ];
}

function measure(kind, size) {
  for (let run = 0; run < RUNS; run++) solve(withLateSend(slicesOf(kind, 20_000)));
  const slices = withLateSend(slicesOf(kind, size));
  const used = () => process.memoryUsage().heapUsed + process.memoryUsage().arrayBuffers;
  const once = () => {
    globalThis.gc();
    const [before, cpu] = [used(), process.cpuUsage()];
    const { cut, gaps } = solve(slices);
    const { user, system } = process.cpuUsage(cpu);
    if (cut.some((length) => length > 0) || gaps.length > 0) throw new Error('The cut is wrong');
    return { ms: (user + system) / 1000, mib: (used() - before) / 2 ** 20 };
  };
  const runs = Array.from({ length: RUNS }, once);
  return { ms: median(runs.map((run) => run.ms)), mib: median(runs.map((run) => run.mib)) };
}

if (process.argv[2]) console.log(JSON.stringify(measure(process.argv[2], Number(process.argv[3]))));
else {
  // A young generation that fits only the small input would charge collection to the large one alone.
  const heaps = {
    'default heap': [],
    'no collection': ['--min-semi-space-size=512', '--max-semi-space-size=512'],
  };
  for (const kind of ['lanes', 'calls']) {
    for (const [heap, flags] of Object.entries(heaps)) {
      const [small, large] = SIZES.map((size) => {
        const args = ['--expose-gc', ...flags, fileURLToPath(import.meta.url), kind, size];
        return JSON.parse(
          spawnSync(process.execPath, args, { stdio: ['ignore', 'pipe', 'inherit'] }).stdout,
        );
      });
      const show = (key, unit) =>
        `${small[key].toFixed(1)} to ${large[key].toFixed(1)} ${unit} (x${(large[key] / small[key]).toFixed(1)})`;
      console.log(
        `${kind}, ${heap}, 100,000 to 1,000,000 events: ${show('ms', 'ms of CPU')}, ${show('mib', 'MiB')}`,
      );
    }
  }
}
