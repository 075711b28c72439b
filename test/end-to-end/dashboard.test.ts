// Drives the built dashboard in Chromium, against a real coordinator and real agents.
import { execFileSync } from 'node:child_process';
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

describeUnless(missing)('the dashboard', () => {
  beforeAll(async () => {
    execFileSync(process.execPath, ['src/dashboard/build.mjs']);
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
    // Three links of the navigation come first.
    for (const key of ['Tab', 'Tab', 'Tab', 'Tab', 'Enter']) await page.keyboard.press(key);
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
    expect((await page.locator('.value').allTextContents()).sort()).toEqual([
      '{"cents":30}',
      '{"cents":70}',
    ]);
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
