import { expect, test } from 'vitest';
import { startProgram } from '../support/processes.js';

test('the example finds two leaders under the faulty lease only', { timeout: 60_000 }, async () => {
  const program = startProgram('examples/lease/run.mjs');
  // The services share its output, so this also waits for them to end.
  const code = await program.exited;
  const [faulty, mended] = program.stdout.split('The mended lease');
  expect(program.stderr).toBe('');
  expect(faulty).toMatch(/have led\? yes.*prove it\? yes/s);
  expect(faulty.match(/Witness: (east|west) has {"leader":true}/g)).toHaveLength(2);
  expect(mended).toMatch(/steps down.*leads.*have led\? no.*prove it\? no/s);
  expect(code).toBe(0);
});
