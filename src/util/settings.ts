import { DELAY_MAX_MS } from './clock.js';

/** Readers for settings as people type them, in the environment or on a command line. */

const UNITS: [RegExp, number][] = [
  [/^(|ms|msecs?|millis|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
];

/** Drops spaces, and the quotes that cmd.exe and Docker's env files leave in a value. */
export function unquote(text: string): string {
  return text
    .trim()
    .replace(/^(["'])([^"']*)\1$/, '$2')
    .trim();
}

/** Splits at commas, semicolons and spaces. A JSON array of strings will do too. */
export function parseList(text: string): string[] {
  return unquote(text)
    .replace(/^\[\s*(?=["'\]]|[a-z]+:\/\/)(.*)\]$/is, '$1')
    .split(/[\s,;]+/)
    .map(unquote)
    .filter((item) => item !== '');
}

export function badSetting(settingName: string, expected: string, text: string): TypeError {
  const shown = JSON.stringify(text.slice(0, 60));
  return new TypeError(`${settingName}: expected ${expected}, got ${shown}`);
}

/** Milliseconds, from `2000`, `2s` or `1.5 m`. */
export function parseDuration(text: string, settingName: string): number {
  const match = /^(\d+(?:\.\d*)?|\.\d+)\s*([a-z]*)$/.exec(unquote(text).toLowerCase());
  const unit = match && UNITS.find(([name]) => name.test(match[2] ?? ''));
  if (!match || !unit) {
    throw badSetting(settingName, 'a duration such as 2000 (milliseconds), 2s or 1.5m', text);
  }
  const ms = Math.round(Number(match[1]) * unit[1]);
  if (ms > DELAY_MAX_MS) throw badSetting(settingName, 'a duration of at most 596h', text);
  return ms;
}

export function parseFlag(text: string, settingName: string): boolean {
  const word = unquote(text);
  if (/^(true|1|yes|y|on)$/i.test(word)) return true;
  if (/^(false|0|no|n|off|)$/i.test(word)) return false;
  throw badSetting(settingName, 'true or false (or 1, 0, yes, no, on, off)', text);
}
