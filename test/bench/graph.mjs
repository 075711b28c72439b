// The cost of building a wait graph and finding its deadlock, as the graph grows tenfold.
import { measureGrowth, printGrowth } from './support.mjs';

const SIZES = [10_000, 100_000, 1_000_000];
const PATHS = { graph: 'The graph alone', reports: "From agents' reports to a confirmed deadlock" };

for (const [path, title] of Object.entries(PATHS)) {
  printGrowth(title, 'edges', await measureGrowth('wait-graphs.mjs', SIZES, [path]));
}
