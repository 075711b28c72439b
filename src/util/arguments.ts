import { DELAY_MAX_MS } from './clock.js';

function describeValue(value: unknown): string {
  if (typeof value === 'string') return value === '' ? 'an empty string' : 'a string';
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return `an array of ${value.length}`;
  return typeof value === 'object' && value !== null ? 'an object' : String(value);
}

/** Checks the arguments of one public function. Strings are never echoed: one may be a secret. */
export class Arguments {
  constructor(
    readonly caller: string,
    private readonly describe = describeValue,
  ) {}

  expect(ok: boolean, expected: string, actual: unknown): void {
    if (!ok)
      throw new TypeError(`${this.caller}: expected ${expected}, got ${this.describe(actual)}`);
  }

  /** With `known`, a misspelt option is an error rather than a silent default. */
  options(value: unknown, known?: readonly string[]): void {
    const ok = typeof value === 'object' && value !== null && !Array.isArray(value);
    this.expect(ok, 'an options object', value);
    const unknown = known && Object.keys(value as object).find((key) => !known.includes(key));
    if (known && unknown !== undefined) {
      throw new TypeError(
        `${this.caller}: unknown option "${unknown}", expected one of ${known.join(', ')}`,
      );
    }
  }

  text(name: string, value: unknown): void {
    if (typeof value === 'string' && value !== '') return;
    this.expect(false, `${name} to be a non-empty string`, value);
  }

  label(name: string, value: unknown): void {
    if (typeof value === 'string' || typeof value === 'function') return;
    this.expect(false, `${name} to be a string, or a function that returns one`, value);
  }

  callback(name: string, value: unknown): void {
    if (typeof value !== 'function') this.expect(false, `${name} to be a function`, value);
  }

  duration(name: string, value: unknown): void {
    const ok = typeof value === 'number' && value >= 0 && value <= DELAY_MAX_MS;
    this.expect(ok, `${name} to be a number of milliseconds from 0 to ${DELAY_MAX_MS}`, value);
  }

  integer(name: string, value: unknown, min: number, max: number): void {
    const ok = Number.isInteger(value) && (value as number) >= min && (value as number) <= max;
    this.expect(ok, `${name} to be a whole number from ${min} to ${max}`, value);
  }

  signal(value: AbortSignal | undefined): void {
    const ok = value === undefined || typeof value?.addEventListener === 'function';
    this.expect(ok, 'signal to be an AbortSignal', value);
  }

  oneOf(name: string, value: unknown, choices: readonly string[]): void {
    const list = choices.map((choice) => `'${choice}'`).join(', ');
    this.expect(choices.includes(value as string), `${name} to be one of ${list}`, value);
  }

  /** Applies one of the checks above to each named option that is set. */
  optional<T extends object>(
    check: 'text' | 'callback' | 'duration',
    options: T,
    ...names: (keyof T & string)[]
  ): void {
    for (const name of names) if (options[name] !== undefined) this[check](name, options[name]);
  }
}
