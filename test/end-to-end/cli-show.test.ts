// The stored files are what users have saved. They must always open, so never regenerate them.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cli, fixture } from './cli-support.js';

const stored = readFileSync(fixture('incident-format-1.json'), 'utf8');
const incident = JSON.parse(stored);
const line = JSON.stringify(incident);
const show = (input: string | Buffer, ...flags: string[]) =>
  cli(['show', '-', ...flags], { input });

test('a stored incident opens as text and as Mermaid', async () => {
  const { stdout } = await cli(['show', fixture('incident-format-1.json')]);
  expect(stdout).toMatch(/^Deadlock \(confirmed\) in script.*holds .*"files".*exit.mjs:11/s);
  const diagram = (await show(stored, '--format', 'Mermaid')).stdout;
  expect(diagram).toMatch(/^flowchart LR\n.*r0 -->\|"held by.*\| t0\n.*t0 -->\|"waits for.*\| r0/s);
});

test('a stored snapshot opens as text and as Mermaid', async () => {
  const file = fixture('snapshot-format-1.json');
  expect((await cli(['show', file])).stdout).toMatch(/balance +70.*east -> west.*"amount":30/s);
  const { stdout } = await cli(['show', file, '--format', 'mermaid']);
  expect(stdout).toContain('s0 -->|"request POST /deposit"| s1');
});

const windows = `\ufeff${stored.replaceAll('\n', '\r\n')}`;
test.each([
  ['a byte-order mark and CRLF', windows, 1],
  ['UTF-16LE', Buffer.from(windows, 'utf16le'), 1],
  ['UTF-16BE with no mark', Buffer.from(stored, 'utf16le').swap16(), 1],
  ['a list', `[${line},${line}]`, 2],
  ['JSON lines', `${line}\r\n\r\n${line}\r\n`, 2],
])('opens %s', async (_, input, count) => {
  expect(JSON.parse((await show(input, '--json')).stdout)).toEqual(Array(count).fill(incident));
});

test.each([
  [JSON.stringify({ format: 2 }), 'it has format 2, and this version reads format 1'],
  [JSON.stringify({ ...incident, tasks: 1 }), 'not a valid incident (tasks: expected Array)'],
  [`${line}\n{`, 'line 2: not JSON'],
  ['null', 'expected an incident or a snapshot'],
  [Buffer.from('"caf\xe9"', 'latin1'), 'expected text in UTF-8 or UTF-16'],
])('refuses bad input %#', async (input, cause) => {
  const stderr = expect.stringContaining(`standard input: ${cause}`);
  expect(await show(input)).toEqual({ code: 1, stdout: '', stderr });
});

test('markup in a name stays text in Mermaid', async () => {
  const name = '"]<img src=x>\n%%{init}%% `**a**` $$x$$ #35;\u001b[2J';
  const tasks = incident.tasks.map((task: object) => ({ ...task, name }));
  const { stdout } = await show(JSON.stringify({ ...incident, tasks }), '--format', 'mermaid');
  const label = /t0\["script<br\/>(.*)"\]\n/.exec(stdout)![1]!;
  expect(label.replace(/#\d+;/g, '')).toMatch(/^[a-zA-Z\d ]+$/);
  expect(label.replace(/#(\d+);/g, (_, code) => String.fromCodePoint(code))).toBe(
    name.replace('\n', '\\u000a').replace('\u001b', '\\u001b'),
  );
});
