import { hash } from 'node:crypto';

/** A short name for a set of strings, whatever their order. */
export function digest(parts: Iterable<string>): string {
  const sorted = [...new Set(parts)].sort();
  return hash('sha256', sorted.join('\n')).slice(0, 16);
}
