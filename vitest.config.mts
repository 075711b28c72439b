import { defineConfig } from 'vitest/config';

/** Left to `npm run test:slow`. Each runs many processes, a browser or a long load. */
export const SLOW_FILES = [
  'test/slow/*.test.ts',
  'test/adapters/{conformance,http}-chained.test.ts',
  'test/end-to-end/{bank,dashboard,differential,docs-commands,faults-coordinator}.test.ts',
  'test/end-to-end/{pipelines,proxy,queue-snapshots}.test.ts',
];

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: SLOW_FILES,
    testTimeout: 30_000,
    hookTimeout: 30_000,
    maxWorkers: 3,
    // Tests that import `stillpoint` load the build natively, as users do.
    server: { deps: { external: [/\/dist\//] } },
  },
});
