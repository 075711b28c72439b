/**
 * Watches a program with no change to its code.
 *
 * @example
 * // node --import stillpoint/register app.js
 */

import { isMainThread, parentPort } from 'node:worker_threads';
import { printWarning } from '../report/emit.js';
import { messageOf } from '../util/errors.js';

const PACKAGE_MANAGER =
  /(^|[\\/])(npm|npx|pnpm|pnpx|yarn|yarnpkg|corepack)(-cli|-[\d.]+)?(\.[cm]?js)?$/;

// Node also runs `--require` in its thread for loader hooks, the only one without a parent port.
const isLoaderThread = !isMainThread && parentPort === null;

if (!isLoaderThread && !PACKAGE_MANAGER.test(process.argv[1] ?? '')) {
  try {
    (require('./start.js') as typeof import('./start.js')).start();
  } catch (error) {
    printWarning(`the hook could not start (${messageOf(error)}).`);
  }
}
