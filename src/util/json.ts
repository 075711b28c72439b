import type { Json } from '../protocol/state.js';

const JSON_BYTES_MAX = 64 * 1024;
const JSON_DEPTH_MAX = 32;

/**
 * A frozen copy of `value`. Throws a TypeError that names the place, if it is not plain JSON, and a
 * RangeError if it is too large. A property that is `undefined` is left out.
 */
export function copyJson(value: unknown, what: string): Json {
  let budget = JSON_BYTES_MAX;
  const spend = (bytes: number): void => {
    budget -= bytes;
    if (budget < 0)
      throw new RangeError(`${what}: expected at most ${JSON_BYTES_MAX} bytes of JSON`);
  };
  const copy = (item: unknown, path: string, depth: number): Json => {
    if (item === null || typeof item === 'boolean' || Number.isFinite(item)) {
      spend(String(item).length + 1);
      return item as Json;
    }
    if (typeof item === 'string') {
      spend(Buffer.byteLength(item) + 3);
      return item;
    }
    if (depth >= JSON_DEPTH_MAX) {
      throw new RangeError(
        `${what}: expected no cycle, and at most ${JSON_DEPTH_MAX} levels of nesting`,
      );
    }
    spend(3);
    if (Array.isArray(item)) {
      return Object.freeze(Array.from(item, (e, i) => copy(e, `${path}[${i}]`, depth + 1))) as Json;
    }
    const isObject = typeof item === 'object';
    // Not compared with Object.prototype, which differs in a test runner's sandbox.
    const prototype: object | null = isObject ? Object.getPrototypeOf(item) : null;
    if (!isObject || (prototype !== null && Object.getPrototypeOf(prototype) !== null)) {
      const got = isObject
        ? prototype?.constructor?.name
        : typeof item === 'number'
          ? item
          : typeof item;
      throw new TypeError(`${what}: expected JSON, got ${got} at ${path}`);
    }
    const entries = Object.entries(item).filter(([, entry]) => entry !== undefined);
    for (const [key] of entries) spend(Buffer.byteLength(key) + 3);
    return Object.freeze(
      Object.fromEntries(entries.map(([key, e]) => [key, copy(e, `${path}.${key}`, depth + 1)])),
    );
  };
  return copy(value, 'value', 0);
}

/** Whether a value that came out of `JSON.parse` is shallow enough to walk. */
export function isShallow(value: unknown, depth = JSON_DEPTH_MAX): boolean {
  if (typeof value !== 'object' || value === null) return value !== undefined;
  return depth > 0 && Object.values(value).every((item) => isShallow(item, depth - 1));
}

export function sameJson(a: Json | undefined, b: Json | undefined): boolean {
  if (typeof a !== 'object' || typeof b !== 'object' || a === null || b === null) return a === b;
  const entries = Object.entries(a);
  return (
    Array.isArray(a) === Array.isArray(b) &&
    entries.length === Object.keys(b).length &&
    entries.every(([key, item]) => sameJson(item, (b as Record<string, Json>)[key]))
  );
}
