import { fileURLToPath } from 'node:url';
import { describe, expect, test } from 'vitest';
import { messageFrom, sleep, startProgram, until } from '../support/processes.js';
import { lineOf, startCoordinator } from '../support/stillpoint.js';

const fixture = (name: string) =>
  fileURLToPath(new URL(`fixtures/one-process/${name}`, import.meta.url));
const cases = fixture('cases.mjs');

async function start(name: string) {
  const { coordinator, heard } = await startCoordinator();
  const program = startProgram(cases, {
    args: [name],
    env: { STILLPOINT_COORDINATOR: coordinator.url },
  });
  await messageFrom(program, (message) => message === 'started');
  return { coordinator, heard, program };
}

/** Looks at a case while it stands still, then proves that it was able to finish. */
async function incidentsOfHealthy(name: string) {
  const { coordinator, heard, program } = await start(name);
  await coordinator.check();
  // Longer than the fixture's suspectAfterMs, so that a suspicion has time to be raised.
  await sleep(120);
  await coordinator.check();
  expect(program.messages).not.toContain('finished');
  program.child.send('resume');
  await messageFrom(program, (message) => message === 'finished');
  expect(await coordinator.check()).toEqual([]);
  return [...heard.deadlock, ...heard.leak, ...heard.stall];
}

describe('deadlocks', () => {
  test.each([
    ['mutex inside itself', 'confirmed', ['cart'], 'save'],
    ['mutex inside itself, through then', 'confirmed', ['cart'], 'save'],
    ['mutex inside itself, through Promise.all', 'confirmed', ['cart'], 'save'],
    ['mutex inside itself, through a child task', 'confirmed', ['cart'], 'save'],
    ['mutex inside itself, outside any task', 'confirmed', ['cart'], 'save'],
    ['mutex inside itself, taken by hand', 'suspected', ['cart'], 'save'],
    ['mutexes in opposite order', 'confirmed', ['cart', 'stock'], 'second lock'],
    ['semaphore taken twice', 'confirmed', ['db'], 'second slot'],
    ['limiter inside itself', 'confirmed', ['walk'], 'descend'],
    ['limiter 3 inside itself', 'confirmed', ['walk'], 'descend'],
  ])('%s is %s', async (name, verdict, resources, tag) => {
    const { heard } = await start(name);
    const incident = await until(() => heard.deadlock[0]);
    expect(incident).toMatchObject({ verdict, services: ['shop'] });
    expect(incident.resources.map((resource) => resource.name).sort()).toEqual(resources);
    const waits = incident.tasks.flatMap((task) => task.waits).filter((w) => w.kind === 'slot');
    expect(new Set(waits.map((wait) => wait.site?.line))).toEqual(new Set([lineOf(cases, tag)]));
  });

  test('requests that pile up are counted, and raise no second incident', async () => {
    const { coordinator, heard } = await start('semaphore taken twice, with a pile-up');
    await until(() => heard.deadlock[0]);
    expect(await coordinator.check()).toMatchObject([{ verdict: 'confirmed', blockedBehind: 200 }]);
    expect(heard.deadlock).toHaveLength(1);
  });
});

describe('healthy twins', () => {
  test.each([
    'mutex from parallel branches',
    'mutex by hand from parallel branches',
    'mutexes in the same order',
    'two mutexes with one name',
    'semaphore with a slot to spare',
    'saturation',
    'walk that frees its slot first',
    'race with a tracked branch',
    'any with a tracked branch',
  ])('%s raises nothing', async (name) => {
    expect(await incidentsOfHealthy(name)).toEqual([]);
  });

  test.each([
    'fire-and-forget inside a mutex',
    'subtasks that are not awaited',
    'race with an untracked branch',
    'any with an untracked branch',
    'promise that another task awaits',
  ])('%s is never confirmed', async (name) => {
    const incidents = await incidentsOfHealthy(name);
    expect(incidents.filter(({ verdict }) => verdict === 'confirmed')).toEqual([]);
  });
});

describe('when the event loop empties, with no coordinator', () => {
  const run = (file: string, ...args: string[]) =>
    startProgram(fixture(file), { args, env: { STILLPOINT_COORDINATOR: undefined } });

  test.each([
    ['exit.mjs', 0],
    ['exit.cjs', 0],
    ['exit.cjs', 7],
    ['exit-awaited.mjs', 13],
  ])('%s prints one report and still exits with %i', async (file, code) => {
    const program = run(file, '1', String(code));
    expect(await program.exited).toBe(code);
    expect(program.stderr.match(/Deadlock \(confirmed\)/g)).toHaveLength(1);
    expect(program.stderr).toContain(`${file}:${lineOf(fixture(file), 'inner request')}`);
    expect(program.stdout).toBe('');
  });

  test.each(['exit.mjs', 'exit.cjs'])('a healthy %s exits in silence', async (file) => {
    const program = run(file, '2', '0');
    expect(await program.exited).toBe(0);
    expect(program).toMatchObject({ stdout: 'done\n', stderr: '' });
  });
});
