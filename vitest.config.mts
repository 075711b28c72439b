import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    // `npm run test:slow` runs these.
    exclude: [
      'test/slow/**',
      'test/adapters/conformance-chained.test.ts',
      'test/end-to-end/differential.test.ts',
    ],
    testTimeout: 30_000,
    hookTimeout: 30_000,
    maxWorkers: 3,
    // Tests that import `stillpoint` load the build natively, as users do.
    server: { deps: { external: [/\/dist\//] } },
  },
});
