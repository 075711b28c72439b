// Every adapter that the build has found, so that a new one needs no edit here.
import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { resolve } from 'node:path';
import { describe, expect, test } from 'vitest';
import type { Registration } from '../../adapters/toolkit/define.js';
import { startAgent } from '../support/stillpoint.js';

const require = createRequire(import.meta.url);
const ADAPTERS: Registration[] = require('../../dist/src/register/adapters.json');

describe.each(ADAPTERS)('$name', ({ name, caller, hook, versions = {} }) => {
  test('exports one function, which checks its arguments', () => {
    const exported = require(`stillpoint/${name}`);
    expect(Object.keys(exported)).toEqual([caller]);
    const instrument = exported[caller];
    expect(instrument.name).toBe(caller);
    const { agent } = startAgent();
    const lead = hook ? [agent, {}] : [agent];
    expect(() => instrument({}, {})).toThrow(`${caller}: expected an agent`);
    expect(() => instrument(...lead, 'db')).toThrow(`${caller}: expected options to be an object`);
    expect(() => instrument(...lead, { name: 1 })).toThrow(
      `${caller}: expected name to be a non-empty string, got a number`,
    );
    expect(() => instrument(...lead, { relevant: 1 })).toThrow(`${caller}: expected relevant`);
    for (const target of hook ? [{}, undefined, null, 1] : []) {
      expect(() => instrument(agent, target)).toThrow(`${caller}: expected a`);
    }
  });

  test('supports the version that the tests run', () => {
    const ranges = typeof versions === 'string' ? { [name]: versions } : versions;
    // Below 1.0, the minor number is the one that breaks.
    const series = (version: string) => /(0\.)?\d+/.exec(version)?.[0];
    for (const [library, range] of Object.entries(ranges)) {
      const manifest = `node_modules/${library}/package.json`;
      expect(existsSync(manifest), `install ${library} as a dev dependency`).toBe(true);
      const { version } = JSON.parse(readFileSync(manifest, 'utf8'));
      expect(range.split('||').map(series), library).toContain(series(version));
    }
  });
});

// The hook skips an export that is not there, since the files of a library differ in what they export.
describe.each(ADAPTERS.flatMap(({ name, hook = [] }) => hook.map((entry) => ({ name, ...entry }))))(
  'the hook entry of $name',
  ({ required, imported = [], exports = ['default'] }) => {
    test('names functions that the installed library exports', async () => {
      const modules = [];
      for (const file of [...required, ...imported]) {
        const path = resolve('node_modules', file);
        if (!existsSync(path)) continue;
        const module = file.endsWith('js') ? path : file;
        modules.push(imported.includes(file) ? await import(module) : require(module));
      }
      const exported = (found, key) => (key === 'default' ? (found.default ?? found) : found[key]);
      const isFound = (key) => modules.some((found) => typeof exported(found, key) === 'function');
      expect(exports.filter((key) => !isFound(key))).toEqual([]);
    });
  },
);
