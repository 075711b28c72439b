// The cost of building a wait graph and finding its deadlock, as the graph grows tenfold.
import { printGrowth, startFixture } from './support.mjs';

const SIZES = [10_000, 100_000, 1_000_000];
const PATHS = { graph: 'The graph alone', picture: "From agents' reports to a confirmed deadlock" };

for (const [path, title] of Object.entries(PATHS)) {
  const rows = [];
  for (const size of SIZES) {
    const { ready, stop } = await startFixture('wait-graphs.mjs', [path, size], ['--expose-gc']);
    await stop();
    rows.push({ size, figures: ready });
  }
  printGrowth(title, 'edges', rows);
}
