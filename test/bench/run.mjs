// Runs the named parts, or all of them, each in a process of its own.
import { spawnSync } from 'node:child_process';
import { availableParallelism, cpus } from 'node:os';
import { fileURLToPath } from 'node:url';

const PARTS = [
  'hot-path',
  'operations',
  'saturation',
  'startup',
  'latency',
  'scale',
  'graph',
  'drained',
  'slicing',
  'snapshot',
];

const chosen = process.argv.length > 2 ? process.argv.slice(2) : PARTS;
const unknown = chosen.find((part) => !PARTS.includes(part));
if (unknown !== undefined) {
  console.error(`Unknown benchmark "${unknown}", expected one of ${PARTS.join(', ')}`);
  process.exit(1);
}
console.log(`Node ${process.version}, ${availableParallelism()} cores, ${cpus()[0]?.model}`);
for (const part of chosen) {
  console.log(`\n${part}`);
  const file = fileURLToPath(new URL(`${part}.mjs`, import.meta.url));
  if (spawnSync(process.execPath, [file], { stdio: 'inherit' }).status !== 0) process.exitCode = 1;
}
