import { createHash } from 'node:crypto';

/** A short name for a set of strings, whatever their order. */
export function digest(parts: Iterable<string>): string {
  const sorted = [...new Set(parts)].sort();
  return createHash('sha256').update(sorted.join('\n')).digest('hex').slice(0, 16);
}
