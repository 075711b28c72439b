import { type Driver, labelOf } from '../driver.js';
import { postgres } from './postgres/driver.js';

export const drivers: readonly Driver[] = [postgres];

/** Labels a query before there is a connection to tell which driver will run it. */
export function labelOfQuery(query: unknown): string {
  return labelOf(drivers.map((driver) => driver.textOf(query)).find(Boolean) ?? '');
}
