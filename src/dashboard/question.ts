import type { Recording } from '../protocol/recording.js';
import type { Json } from '../protocol/state.js';
import type { Order } from '../recording/clocks.js';
import { definitely, type Finding, instantaneously, possibly } from '../recording/index.js';

/** Lower than the library's, because the search runs on the page's own thread. */
const BUDGET = 100_000;

function same(a: unknown, b: unknown): boolean {
  if (typeof a !== 'object' || typeof b !== 'object' || !a || !b) return a === b;
  return (
    Array.isArray(a) === Array.isArray(b) &&
    Object.keys(a).length === Object.keys(b).length &&
    Object.entries(a).every(
      ([key, value]) => Object.hasOwn(b, key) && same(value, Reflect.get(b, key)),
    )
  );
}

type Comparison = (actual: Json, wanted: Json) => boolean;

const ordered =
  (compare: (a: number, b: number) => boolean): Comparison =>
  (a, b) =>
    typeof a === typeof b && compare(a as number, b as number);

export const COMPARISONS: Record<string, Comparison> = {
  '=': same,
  '≠': (a, b) => !same(a, b),
  '<': ordered((a, b) => a < b),
  '≤': ordered((a, b) => a <= b),
  '>': ordered((a, b) => a > b),
  '≥': ordered((a, b) => a >= b),
};

export interface Condition {
  /** A service or an instance. */
  subject: string;
  variable: string;
  comparison: string;
  /** As typed. */
  value: string;
}

function testOf({
  subject,
  variable,
  comparison,
  value,
}: Condition): (variables: Record<string, Json>) => boolean {
  if (variable === '') throw new Error(`${subject} has no variable to ask about.`);
  let wanted: Json;
  try {
    wanted = JSON.parse(value);
  } catch {
    throw new Error(`The value for ${variable} is not JSON. Write true, 3 or "text" in quotes.`);
  }
  if (!'=≠'.includes(comparison) && typeof wanted !== 'number' && typeof wanted !== 'string')
    throw new Error(`${comparison} needs a number or a string.`);
  const compare = COMPARISONS[comparison] as Comparison;
  return (variables) =>
    Object.hasOwn(variables, variable) && compare(variables[variable] as Json, wanted);
}

export function answer(
  recording: Recording,
  conditions: Condition[],
  modality: string,
  order: Order,
): Finding {
  const predicate = Object.fromEntries(
    conditions.map(({ subject }) => {
      const tests = conditions.filter((one) => one.subject === subject).map(testOf);
      return [subject, (variables: Record<string, Json>) => tests.every((test) => test(variables))];
    }),
  );
  const options = { variables: conditions.map(({ variable }) => variable), budget: BUDGET };
  if (modality === 'instantaneously') return instantaneously(recording, predicate, options);
  return (modality === 'possibly' ? possibly : definitely)(recording, predicate, {
    ...options,
    order,
  });
}
