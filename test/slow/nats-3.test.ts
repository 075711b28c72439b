// Runs the fleet tests on a copy of the package that can find `@nats-io/*` 3, but not `nats` 2.
import { cpSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startProgram } from '../support/processes.js';
import { needs } from '../support/servers.js';

(await needs('nats'))('@nats-io/* 3', () => {
  test('passes the fleet tests', async () => {
    const root = mkdtempSync(join(tmpdir(), 'stillpoint-nats-3-'));
    onTestFinished(() => rmSync(root, { recursive: true, force: true }));
    for (const name of [
      'package.json',
      'vitest.config.mts',
      'dist',
      'test/support',
      'test/end-to-end',
    ])
      cpSync(name, join(root, name), { recursive: true });
    for (const name of readdirSync('node_modules').filter((name) => !name.startsWith('.'))) {
      // The tests watch the server with `nats` 2, so they alone get it.
      const folder = join(root, name === 'nats' ? 'test' : '', 'node_modules');
      mkdirSync(folder, { recursive: true });
      symlinkSync(resolve('node_modules', name), join(folder, name), 'junction');
    }
    expect(() => createRequire(join(root, 'dist/index.js')).resolve('nats')).toThrow();

    const vitest = startProgram(resolve('node_modules/vitest/vitest.mjs'), {
      cwd: root,
      args: ['run', 'test/end-to-end/nats.test.ts'],
      env: { NODE_PATH: '' },
    });
    expect(await vitest.exited, vitest.stdout + vitest.stderr).toBe(0);
  });
});
