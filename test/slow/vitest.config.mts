import { defineConfig } from 'vitest/config';
import quick from '../../vitest.config.mjs';

export default defineConfig({
  test: {
    ...quick.test,
    // Most files outside this folder also run in `npm test`. Here the variables lengthen them.
    include: [
      'test/slow/*.test.ts',
      'test/adapters/{conformance-chained,http-conformance}.test.ts',
      'test/end-to-end/{differential,register,register-libraries,soak}.test.ts',
      'test/simulation/{deadlocks,faults}.test.ts',
    ],
    exclude: [],
    env: {
      TEST_SLOW: '1',
      CHAINED_OPERATIONS: process.env.CHAINED_OPERATIONS ?? '100000',
      SOAK_SECONDS: process.env.SOAK_SECONDS ?? '30',
    },
    testTimeout: 300_000,
    maxWorkers: 2,
  },
});
