import { badSetting, unquote } from '../util/settings.js';

/** Gathers a flag that may be repeated, or hold a list with commas. */
export function commaList(text: string, earlier: string[] = []): string[] {
  return [...earlier, ...text.split(',').flatMap((part) => part.trim() || [])];
}

/** One of `choices`, in any letter case. */
export function parseChoice<T extends string>(text: string, name: string, choices: T[]): T {
  const choice = choices.find((each) => each === unquote(text).toLowerCase());
  if (choice) return choice;
  throw badSetting(name, choices.join(' or '), text);
}

export function parsePort(text: string): number {
  if (/^\d+$/.test(text.trim()) && Number(text) <= 65535) return Number(text);
  throw badSetting('--port', 'port to be a whole number from 0 to 65535', text);
}
