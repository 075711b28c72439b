// Usage: npm run compare -- [seeds]. Prints a Markdown table for each question.
import { groupBy } from '../../src/util/collections.js';
import { ALGORITHMS, titleOf } from './algorithms.js';
import { trial } from './trial.js';

const SIZES = [4, 16, 64];
const seeds = Array.from({ length: Number(process.argv[2] ?? 20) }, (_, seed) => seed);
const MEASURES = ['control', 'bytes', 'delayed', 'latencyMs'] as const;

function median(values: number[]) {
  return values.length > 0 ? Math.round(values.sort((a, b) => a - b)[values.length >> 1]!) : '-';
}

for (const [title, algorithms] of groupBy(ALGORITHMS, titleOf)) {
  console.log(`\n### ${title[0]!.toUpperCase()}${title.slice(1)}\n`);
  console.log(
    '| Algorithm | Channels | Control messages | Bytes added | Sends delayed | Latency, ms | Correct |',
  );
  console.log(`|${' --- |'.repeat(7)}`);
  for (const algorithm of algorithms) {
    const bySize = SIZES.map((n) => seeds.map((seed) => trial(algorithm, n, seed)));
    // Costs are those of the runs that had something to find.
    const cells = MEASURES.map((measure) =>
      bySize
        .map((runs) => median(runs.filter((run) => run.due).map((run) => run[measure])))
        .join(' / '),
    );
    const right = bySize.flat().filter((run) => !run.fault).length;
    console.log(
      `| ${[algorithm.name, algorithm.channels, ...cells, `${right} of ${bySize.flat().length}`].join(' | ')} |`,
    );
    if (right < bySize.flat().length) process.exitCode = 1;
  }
}
