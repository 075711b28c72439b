import { spawn } from 'node:child_process';
import { copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createCoordinator } from 'stillpoint/coordinator';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../support/processes.js';
import { startCoordinator } from '../support/stillpoint.js';
import { deadlock, incidentsAt, internal, lowerLimit, serve } from './access-support.js';
import { cli, scratchFolder } from './cli-support.js';

/** Written by the first version with a history. It must always open, so never change it. */
const FORMAT_1 = 'test/end-to-end/fixtures/history-format-1.jsonl';
const stored = readFileSync(FORMAT_1, 'utf8');
const resolved = JSON.parse(stored.split('\n')[2]!);
const newFile = () => join(scratchFolder(), 'history.jsonl');
const { openFileHistory } = internal('coordinator/file-history');

test('a format 1 file opens in a coordinator and in show', async () => {
  const history = newFile();
  copyFileSync(FORMAT_1, history);
  const { coordinator } = await startCoordinator({ history });
  expect(await incidentsAt(coordinator.url)).toMatchObject([{ resolution: 'lost' }, resolved]);
  const shown = await cli(['show', history]);
  expect(shown.stdout.match(/mutex "cart"/g)?.length).toBeGreaterThanOrEqual(2);
  expect(JSON.parse((await cli(['show', history, '--json'])).stdout)).toHaveLength(2);
});

test('a file cut at any point opens, keeps its whole lines and takes more', async () => {
  const file = newFile();
  const whole = stored.split('\n', 3).join('\n').length;
  for (let cut = 0; cut <= stored.length; cut += cut < 45 ? 1 : 53) {
    writeFileSync(file, stored.slice(0, cut));
    const first = await openFileHistory(file, () => {});
    first.record({ ...resolved, id: 'later' });
    await first.close();
    const list = (await openFileHistory(file, () => {})).list([]);
    expect(list[0].id, `cut at ${cut}`).toBe('later');
    if (cut >= whole) expect(list).toContainEqual(resolved);
  }
});

test('an incident left open by a kill is found again, once, with its first date', async () => {
  const file = newFile();
  const first = await serve(['--history', file]);
  const { end } = await deadlock(first.url);
  await until(() => /verdict.*\n/.test(readFileSync(file, 'utf8')));
  const [{ id, detectedAt }] = await incidentsAt(first.url);
  first.program.child.kill('SIGKILL');
  await first.program.exited;
  const second = await serve(['--history', file, '--port', new URL(first.url).port]);
  await until(() => second.logs().some(({ event }) => event === 'incident'));
  const open = await incidentsAt(second.url);
  expect(open).toMatchObject([{ id, detectedAt }]);
  expect(open[0].resolvedAt).toBeUndefined();
  await end();
  await until(() => second.logs().some(({ resolution }) => resolution));
  second.program.child.kill('SIGTERM');
  await second.program.exited;
  const saved = JSON.parse((await cli(['show', file, '--json'])).stdout);
  expect(saved).toMatchObject([{ id, detectedAt, resolution: 'cleared' }]);
});

test('the file is rotated, and keeps the latest and the open incidents', async () => {
  lowerLimit('resolvedIncidents', 5);
  lowerLimit('historyFileBytes', 20_000);
  const file = newFile();
  const history = await openFileHistory(file, () => {});
  history.record({ ...resolved, id: 'open', resolvedAt: undefined, resolution: undefined });
  for (let n = 0; n < 200; n++) history.record({ ...resolved, id: `${n}` });
  await history.close();
  expect(statSync(file).size).toBeLessThan(20_000);
  expect(readdirSync(dirname(file))).toEqual(['history.jsonl']);
  const ids = (await openFileHistory(file, () => {})).list([]).map(({ id }: any) => id);
  expect(ids).toEqual(['199', '198', '197', '196', '195', 'open']);
});

test('a bad path, a foreign file and a newer format are refused, and left alone', async () => {
  const file = newFile();
  const open = (history: string) => createCoordinator({ port: 0, history });
  await expect(open(join(file, 'h'))).rejects.toThrow('its folder does not exist');
  await expect(open(dirname(file))).rejects.toThrow('got a folder');
  for (const [text, error] of [
    ['my notes', 'not a history file'],
    [stored.replace('"format":1', '"format":2'), 'Update stillpoint'],
  ] as const) {
    writeFileSync(file, text);
    await expect(open(file)).rejects.toThrow(error);
    expect(readFileSync(file, 'utf8')).toBe(text);
  }
});

test('when writes fail, serve says so once and goes on from memory', async () => {
  const command = ['dist/src/cli/main.js', 'serve', '--port', '0', '--history', newFile()];
  const child = spawn('sh', ['-c', 'ulimit -f 1; exec "$@"', 'sh', process.execPath, ...command]);
  onTestFinished(() => void child.kill('SIGKILL'));
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  const [url] = await until(() => /http:\S+(?=\n)/.exec(output));
  const { end } = await deadlock(url);
  await until(() => output.includes('cannot keep the history'));
  await end();
  await until(async () => (await incidentsAt(url))[0].resolution === 'cleared');
  expect(output.match(/cannot keep the history.*as large as/g)).toHaveLength(1);
});
