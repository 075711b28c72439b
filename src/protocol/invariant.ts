import * as v from 'valibot';
import { flag, type Schema } from './schema-parts.js';

/** How the checking of one invariant is going. It is plain JSON, and its times are ISO 8601. */
export interface InvariantStatus {
  name: string;
  /** What came of the latest attempt. `unknown` means that there was no snapshot fit to test. */
  state: 'holds' | 'violated' | 'unknown' | 'threw';
  /** When it entered this state. */
  since: string;
  /** Why it is `unknown`. Empty in any other state. */
  reasons: string[];
  /** The last time that its test gave an answer. Absent if it never has. */
  lastTest?: { at: string; held: boolean } | undefined;
  /** The last time that its test threw, or returned no boolean. It stays after the test recovers. */
  lastError?: { at: string; message: string } | undefined;
}

export const invariantStatusSchema: Schema<InvariantStatus> = v.object({
  name: v.string(),
  // A state that a later version adds must not cost a client its connection.
  state: v.fallback(v.picklist(['holds', 'violated', 'unknown', 'threw']), 'unknown'),
  since: v.string(),
  reasons: v.array(v.string()),
  lastTest: v.optional(v.object({ at: v.string(), held: flag })),
  lastError: v.optional(v.object({ at: v.string(), message: v.string() })),
});
