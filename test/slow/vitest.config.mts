import { defineConfig } from 'vitest/config';
import quick, { SLOW_FILES } from '../../vitest.config.mjs';

export default defineConfig({
  test: {
    ...quick.test,
    include: [
      ...SLOW_FILES,
      // These also run in `npm test`. Here the variables lengthen them.
      'test/end-to-end/{register,register-libraries,soak}.test.ts',
      'test/simulation/{deadlocks,faults}.test.ts',
    ],
    exclude: [],
    env: {
      TEST_SLOW: '1',
      SOAK_SECONDS: process.env.SOAK_SECONDS ?? '30',
    },
    testTimeout: 300_000,
    maxWorkers: 2,
  },
});
