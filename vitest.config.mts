import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: ['test/slow/**'],
    testTimeout: 30_000,
    hookTimeout: 30_000,
    maxWorkers: 3,
    // Tests that import `stillpoint` load the build natively, as users do.
    server: { deps: { external: [/\/dist\//] } },
  },
});
