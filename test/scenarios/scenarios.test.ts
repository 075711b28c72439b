// Replays each transcript in this folder. README.md explains their format.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Stage } from './stage.js';

const INDENT = '    ';

function replay(transcript: string): string {
  const stage = new Stage();
  const outputOf = (line: string): string[] =>
    line.startsWith('> ') ? stage.run(line.slice(2)) : [];
  return transcript
    .split('\n')
    .filter((line) => !line.startsWith(INDENT))
    .flatMap((line) => [line, ...outputOf(line).map((output) => INDENT + output)])
    .join('\n');
}

test.each(readdirSync(__dirname).filter((name) => name.endsWith('.txt')))('%s', (name) => {
  const path = join(__dirname, name);
  const expected = readFileSync(path, 'utf8');
  if (process.env.REWRITE_SCENARIOS === '1') writeFileSync(path, replay(expected));
  else expect(replay(expected)).toBe(expected);
});
