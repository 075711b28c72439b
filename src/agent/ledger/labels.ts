import { shorten } from '../../protocol/limits.js';
import { attempt } from '../../util/errors.js';

/** A name, or a function that works it out when a wave asks. */
export type Label = string | (() => string);

/** `options[key]`. If that is a function, it is called as a method, so options can be a class's instance. */
export function bound<T extends object, K extends keyof T>(options: T, key: K): T[K] {
  const value = options[key];
  return typeof value === 'function' ? value.bind(options) : value;
}

export function textOf(label: Label): string {
  return shorten(typeof label === 'string' ? label : String(attempt(label) ?? '(unnamed)'));
}
