import * as v from 'valibot';
import { isShallow } from '../util/json.js';
import type { Json } from './state.js';

export type Schema<T> = v.GenericSchema<unknown, T>;

export const id = v.pipe(v.string(), v.minLength(1), v.maxLength(1000));
export const ids = v.array(id);
export const text = v.pipe(v.string(), v.maxLength(4000));
export const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
export const finite = v.pipe(v.number(), v.finite());
export const amount = v.pipe(v.number(), v.finite(), v.minValue(0));
export const flag = v.boolean();
export const json = v.custom<Json>((value) => isShallow(value));
export const taskKind = v.picklist(['task', 'handler', 'scope']);
export const site = v.object({
  file: text,
  line: count,
  column: count,
  function: v.optional(text),
});
export const front = v.optional(v.object({ name: text, site: v.optional(site) }));
