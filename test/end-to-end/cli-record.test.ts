// The stored recording is what users have saved. It must always open, so never regenerate it.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { instantaneously, possibly } from 'stillpoint/recording';
import { expect, test } from 'vitest';
import { startAgent, startCoordinator } from '../support/stillpoint.js';
import { cli, fixture, scratchFolder } from './cli-support.js';

const file = fixture('recording-format-1.json');
const stored = () => JSON.parse(readFileSync(file, 'utf8'));
const show = (value, ...flags) => cli(['show', '-', ...flags], { input: JSON.stringify(value) });

test('a stored recording opens, and still gives its verdicts', async () => {
  expect((await cli(['show', file])).stdout).toMatch(
    /^Recording of 2 agents.*leader +true -> false +1 change.*1 +east -> west +request +POST \/lead/s,
  );
  expect((await cli(['show', file, '--format', 'mermaid'])).stdout).toMatch(
    /^sequenceDiagram.*p0->>p1: request POST \/lead.*p1: leader #61; true.*p1-->>p0.*p0: leader #61; false/s,
  );
  const [recording] = JSON.parse((await cli(['show', file, '--json'])).stdout);
  const both = { east: (v) => v.leader, west: (v) => v.leader };
  expect(possibly(recording, both)).toMatchObject({ verdict: 'yes', witness: { cut: [1, 1] } });
  expect(instantaneously(recording, both).verdict).toBe('yes');
  const neither = { east: (v) => !v.leader, west: (v) => !v.leader };
  expect(possibly(recording, neither).verdict).toBe('no');
});

test('both forms are bounded, and names stay text', async () => {
  const recording = stored();
  const [message] = recording.messages;
  recording.messages = Array.from({ length: 500 }, (_, n) => ({ ...message, name: `<b>;\n${n}` }));
  expect((await show(recording)).stdout).toMatch(/<b>;\\u000a19\n {2}and 480 more/);
  const { stdout } = await show(recording, '--format', 'mermaid');
  expect(stdout).toContain('and 304 more');
  expect(stdout).not.toContain('<b>');
});

test('a damaged recording is refused', async () => {
  const messages = [{ ...stored().messages[0], sent: [0, 9] }];
  for (const damage of [{ messages }, { instances: 1 }]) {
    const { code, stderr } = await show({ ...stored(), ...damage });
    expect(stderr).toContain(`not a valid recording (${Object.keys(damage)}`);
    expect(code).toBe(1);
  }
});

test('record saves what show opens, and keeps that file when it fails', async () => {
  const { coordinator } = await startCoordinator();
  const { agent } = startAgent({ coordinator: coordinator.url });
  agent.variable('leader', true);
  await agent.ready;
  const output = join(scratchFolder(), 'saved.json');
  writeFileSync(output, 'earlier');
  const record = (...flags) =>
    cli(['record', '--coordinator', coordinator.url, '--output', output, ...flags]);
  const { code, stdout, stderr } = await record('--duration', '1.2s');
  expect(stderr).toContain('waiting for the recording');
  expect(stdout).toMatch(/for 1200 ms.*leader +true +0 changes/s);
  expect([code, (await cli(['show', output])).stdout]).toEqual([0, stdout]);
  const json = JSON.parse((await record('--duration', '10', '--json')).stdout);
  await coordinator.close();
  expect((await record('--duration', '10')).code).toBe(1);
  expect(JSON.parse(readFileSync(output, 'utf8'))).toEqual(json);
});

test.each([
  [[], "required option '--duration"],
  [['--duration', 'soon'], 'a duration such as'],
  [['--duration', '11m'], 'at most 10m'],
  [['--duration', '9m', '--output', 'test'], 'got a folder'],
  [['--duration', '9m', '--output', 'no/such/file'], 'cannot write --output (ENOENT'],
])('record refuses %j', async (flags, message) => {
  const { coordinator } = await startCoordinator();
  const { code, stderr } = await cli(['record', '--coordinator', coordinator.url, ...flags]);
  expect(stderr).toContain(message);
  expect(code).toBe(1);
});
