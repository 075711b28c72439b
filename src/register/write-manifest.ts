/** A step of the build: loads the adapters that package.json exports, and writes what they declare. */

import { writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { registrations } from '../../adapters/toolkit/define.js';

const root = join(__dirname, '..', '..', '..');
for (const file of Object.values<string>(require(join(root, 'package.json')).exports)) {
  if (!/^\.\/dist\/adapters\/[^/]+$/.test(file)) continue;
  const exported = require(join(root, file));
  const name = basename(file, '.js');
  const caller = registrations.find((adapter) => adapter.name === name)?.caller;
  if (!caller) throw new Error(`adapters/${name}.ts must define an adapter named "${name}"`);
  if (!exported[caller]) throw new Error(`adapters/${name}.ts must export ${caller}`);
}
writeFileSync(join(__dirname, 'adapters.json'), JSON.stringify(registrations));
