// Every adapter that the build has found, so that a new one needs no edit here.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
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
      const { version } = JSON.parse(readFileSync(`node_modules/${library}/package.json`, 'utf8'));
      expect(range.split('||').map(series), library).toContain(series(version));
    }
  });
});
