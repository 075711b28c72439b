// Drives the built dashboard in Chromium, against a real coordinator and real agents.
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { Mutex } from 'async-mutex';
import { type Browser, chromium } from 'playwright-core';
import { formatIncident } from 'stillpoint';
import { instrumentAsyncMutex } from 'stillpoint/async-mutex';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { describeUnless } from '../support/servers.js';
import { lineOf, startAgent, startCoordinator } from '../support/stillpoint.js';

const executablePath =
  process.env.TEST_CHROMIUM_PATH ??
  (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) =>
      ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(folder, name)),
    )
    .find((file) => existsSync(file));
const missing = executablePath
  ? undefined
  : 'It needs Chromium: put it on PATH, or set TEST_CHROMIUM_PATH.';

let browser: Browser;

/** A page that fails its test on a script error, a breach of the policy or an outside request. */
async function newPage(origin: string) {
  const page = await browser.newPage({ permissions: ['clipboard-read', 'clipboard-write'] });
  page.setDefaultTimeout(15_000);
  const urls: string[] = [];
  const errors: string[] = [];
  page.on('request', (request) => urls.push(request.url()));
  page.on('pageerror', (error) => errors.push(error.message));
  page.on('console', (line) => /Content.Security/.test(line.text()) && errors.push(line.text()));
  onTestFinished(async () => {
    await page.close();
    expect(errors).toEqual([]);
    expect(new Set(urls.map((url) => new URL(url).origin))).toEqual(new Set([origin]));
  });
  return { page, urls };
}

async function joined(coordinator: string, options = {}) {
  const started = startAgent({ service: 'orders', coordinator, ...options });
  await started.agent.ready;
  return started;
}

/** Returns what ends the deadlock. */
function deadlock(agent: any, name: string) {
  const mutex = instrumentAsyncMutex(agent, new Mutex(), { name: 'stock' });
  const reserve = async () => {
    await mutex.runExclusive(() => {}); // waits here
  };
  agent.task(name, async () => await mutex.runExclusive(reserve)).catch(() => {});
  return () => mutex.cancel();
}

async function recordingPage() {
  const { coordinator } = await startCoordinator();
  const { page } = await newPage(coordinator.url);
  await page.goto(`${coordinator.url}/#/recording`);
  const open = (content: unknown) =>
    page.getByLabel('open a file').setInputFiles({
      name: 'saved.json',
      mimeType: 'application/json',
      buffer: Buffer.from(typeof content === 'string' ? content : JSON.stringify(content)),
    });
  const ask = async (modality: string) => {
    await page.getByLabel('Modality').selectOption(modality);
    await page.getByLabel('JSON value 1').press('Enter');
    return page.locator('.verdict').textContent();
  };
  return { coordinator, page, open, ask };
}

/** After `idle` events each, b takes over. It leads too early, or once a has said that it stopped. */
function handover(overlap: boolean, idle = 0) {
  const at = (ms: number, leader?: boolean) => ({
    time: [ms, ms + 0.5],
    set: leader === undefined ? undefined : { leader },
  });
  const instance = (service: string, leader: boolean, events: object[]) => ({
    service,
    instance: `${service}-1`,
    variables: { leader, term: 7 },
    start: [-2, -1],
    end: [idle + 99, idle + 100],
    events: [...Array.from({ length: idle }, (_, ms) => at(ms)), ...events],
  });
  const message = (sent: number[], received: number[]) => ({
    kind: 'message',
    channel: 'c',
    name: 'lease',
    sent,
    received,
  });
  return {
    format: 1,
    startedAt: new Date(0).toISOString(),
    instances: [
      instance('<img src=x>', true, [at(idle + 20, false)]),
      instance('b', false, [at(idle + (overlap ? 10 : 30), true), at(idle + 40)]),
    ],
    messages: [
      ...Array.from({ length: idle }, (_, event) => message([0, event], [1, event])),
      message([0, idle], [1, idle + (overlap ? 1 : 0)]),
    ],
    missing: [],
  };
}

describeUnless(missing)('the dashboard', () => {
  beforeAll(async () => {
    browser = await chromium.launch({
      executablePath,
      args: ['--disable-background-networking', '--disable-component-update', '--disable-sync'],
    });
  });
  afterAll(() => browser?.close());

  test('an incident appears live, opens by keyboard, and resolves', async () => {
    const { coordinator, heard } = await startCoordinator();
    const { agent } = await joined(coordinator.url);
    const { page } = await newPage(coordinator.url);
    await page.goto(coordinator.url);
    await page.getByText('No deadlock, leak or stall is open').waitFor();

    const end = deadlock(agent, 'checkout');
    await page.getByRole('link', { name: 'Deadlock (confirmed) in orders' }).waitFor();
    // Four links of the navigation come first.
    for (const key of ['Tab', 'Tab', 'Tab', 'Tab', 'Tab', 'Enter']) await page.keyboard.press(key);
    await page.locator('.graph').waitFor();
    expect(await page.locator('.edge').allTextContents()).toEqual(['held by', 'waits for']);
    for (const key of ['Tab', 'Enter']) await page.keyboard.press(key);
    expect(await page.locator('details[open] pre').innerText()).toContain(
      `dashboard.test.ts:${lineOf(import.meta.filename, 'waits here')}`,
    );
    await page.getByRole('button', { name: 'Copy report' }).click();
    await page.getByText('Copied.').waitFor();
    expect(await page.evaluate('navigator.clipboard.readText()')).toBe(
      formatIncident(heard.deadlock[0]!),
    );

    end();
    await page.getByRole('status').getByText('Resolved after').waitFor();
    await page.reload();
    await page.getByRole('status').getByText('Resolved after').waitFor();
    await page.getByRole('link', { name: 'Overview' }).click();
    await page.getByRole('region', { name: 'Resolved incidents' }).getByRole('link').click();
    await page.locator('.graph').waitFor();
  });

  test('markup and terminal escapes in a name show as text', async () => {
    const { coordinator } = await startCoordinator();
    deadlock((await joined(coordinator.url)).agent, '<img src=x>\x1b[31m');
    const shown = '<img src=x>\\u001b[31m';
    const { page } = await newPage(coordinator.url);
    await page.goto(coordinator.url);
    await page.getByText(shown).waitFor();
    expect(await page.locator('main img').count()).toBe(0);
    await page.getByRole('link', { name: 'Deadlock' }).click();
    expect(await page.locator('.task .title').textContent()).toBe(shown);
    expect(await page.locator('main img').count()).toBe(0);
    await page.getByRole('link', { name: 'Tasks' }).click();
    await page.getByRole('cell', { name: shown }).first().waitFor();
  });

  test('replicas share a row, and a snapshot shows the variables of each', async () => {
    const { coordinator } = await startCoordinator();
    for (const cents of [70, 30])
      (await joined(coordinator.url)).agent.variable('balance', { cents });
    const { page } = await newPage(coordinator.url);
    await page.goto(coordinator.url);
    await page.getByRole('row', { name: 'orders 2 0 answering' }).waitFor();
    await page.getByRole('link', { name: 'Snapshot' }).click();
    await page.getByRole('button', { name: 'Take snapshot' }).click();
    await page.getByText('Nothing is missing').waitFor();
    expect(await page.locator('.names text').allTextContents()).toEqual(['orders', '2 replicas']);
    expect((await page.locator('.value').allTextContents()).sort()).toEqual([
      '{"cents":30}',
      '{"cents":70}',
    ]);
  });

  test.each([
    [true, 'yes'],
    [false, 'no'],
  ])('leaders that overlap (%s) give %s, among 30,000 events', async (overlap, verdict) => {
    const { page, open, ask } = await recordingPage();
    await open(handover(overlap, 15_000));
    await page.getByRole('button', { name: 'Add condition' }).click();
    // By messages alone, the first leader could have stopped in time.
    expect(await ask('definitely')).toBe('no');
    await page.getByLabel('Order').selectOption('both');
    for (const modality of ['definitely', 'instantaneously', 'possibly']) {
      expect(await ask(modality)).toBe(verdict);
      expect(await page.locator('.cut').count()).toBe(overlap ? 1 : 0);
    }
    expect(await page.locator('.event').count()).toBe(200);
    expect(await page.locator('main img').count()).toBe(0);
    if (!overlap) return;
    expect(await page.locator('.value').allTextContents()).toEqual(['true', '7', 'true', '7']);
    const xOf = async (selector: string) => (await page.locator(selector).boundingBox())!.x;
    await expect.poll(() => xOf('.cut')).toBeLessThan(page.viewportSize()!.width);
    expect(await xOf('.cut')).toBeGreaterThan(await xOf('.change >> nth=0'));
    expect(await xOf('.cut')).toBeLessThan(await xOf('.change >> nth=1'));
    await page.locator('.change').first().hover();
    await page.getByText(/^b, .* leader = true/).waitFor();
    await page.locator('.change').first().focus();
    await page.keyboard.press('ArrowRight');
    await page.getByText('leader = false; sends message lease').waitFor();
  });

  test('the window moves, and a recording with a gap gives no verdict', async () => {
    const { page, open, ask } = await recordingPage();
    await open({
      ...handover(true, 300),
      missing: [{ kind: 'agent', name: 'c', reason: 'silent' }],
    });
    const slider = page.getByRole('slider');
    await page.getByRole('button', { name: 'Later' }).click();
    expect(Number(await slider.inputValue())).toBeGreaterThan(0);
    await page.getByRole('button', { name: 'Earlier' }).click();
    expect(await slider.inputValue()).toBe('0');
    expect(await page.locator('.change').count()).toBe(0);
    await slider.press('End');
    await expect.poll(() => page.locator('.change').count()).toBe(2);
    expect(await ask('possibly')).toBe('unknown');
  });

  test('it records live agents, and refuses a value that is not JSON', async () => {
    const { coordinator, page, ask } = await recordingPage();
    const count = (await joined(coordinator.url)).agent.variable('count', 0);
    let ticks = 0;
    const timer = setInterval(() => count.set(++ticks), 10);
    onTestFinished(() => clearInterval(timer));
    await page.getByLabel('Seconds').fill('0.3');
    await page.keyboard.press('Enter');
    await page.getByLabel('JSON value 1').fill('1 + 1');
    await page.keyboard.press('Enter');
    await page.getByRole('alert').getByText('not JSON').waitFor();
    await page.getByLabel('JSON value 1').fill('0');
    await page.getByLabel('Comparison 1').selectOption('>');
    expect(await ask('possibly')).toBe('yes');
    await page.getByLabel('Comparison 1').selectOption('<');
    expect(await ask('possibly')).toBe('no');
  });

  test('a saved snapshot has its message across the cut, and other files are refused', async () => {
    const { page, open } = await recordingPage();
    for (const [content, reason] of [
      ['{', 'not JSON'],
      ['null', 'neither a recording nor a snapshot'],
      [{ ...handover(true), format: 2 }, 'only format 1'],
      [{ ...handover(true), instances: [] }, '"messages" field is malformed'],
    ] as const) {
      await open(content);
      await page.getByRole('alert').getByText(reason).waitFor();
    }
    const inTransit = [{ from: '<img src=x>', to: 'b', kind: 'request', name: 'POST /pay' }];
    const { instances, startedAt } = handover(true);
    await open({ format: 1, takenAt: startedAt, instances, inTransit, missing: [] });
    const arrow = (await page.locator('.message').boundingBox())!;
    const cut = (await page.locator('.cut').boundingBox())!;
    expect(arrow.x).toBeLessThan(cut.x);
    expect(arrow.x + arrow.width).toBeGreaterThan(cut.x);
  });

  test('it says how to join, and when the coordinator is unreachable', async () => {
    const { coordinator } = await startCoordinator();
    const { page } = await newPage(coordinator.url);
    const response = await page.goto(coordinator.url);
    expect(response!.headers()['content-security-policy']).toContain("default-src 'none'");
    await page.getByText(`STILLPOINT_COORDINATOR=${coordinator.url}`).waitFor();
    await coordinator.close();
    await page.getByRole('alert').getByText('unreachable').waitFor();
  });

  test('it asks for the token, and never puts it in a URL', async () => {
    const token = 'open-sesame';
    const { coordinator } = await startCoordinator({ token });
    await joined(coordinator.url, { token });
    const { page, urls } = await newPage(coordinator.url);
    await page.goto(coordinator.url);
    await page.getByLabel('Token').fill('wrong');
    await page.keyboard.press('Enter');
    await page.getByText('refused that token').waitFor();
    await page.getByLabel('Token').fill(token);
    await page.keyboard.press('Enter');
    await page.getByRole('cell', { name: 'orders' }).waitFor();
    expect(urls.join()).not.toContain(token);
  });
});
