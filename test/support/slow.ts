/** Whether this is a run of `npm run test:slow`, whose config sets the variable. */
export const SLOW = process.env.TEST_SLOW === '1';

/** How many seeds to run of a simulation that the slow suite runs `full` times. */
export const seeds = (full: number) => (SLOW ? full : full / 4);
