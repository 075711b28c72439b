import * as v from 'valibot';
import { count, id, text } from '../protocol/schema-parts.js';
import { toAgent, toCoordinator } from '../protocol/schemas.js';

export const BEAT_MS = 1000;

export function fleetOf(url: URL): string {
  return url.pathname.replaceAll('/', '') || 'default';
}

export interface Subjects {
  leader: string;
  everyone: string;
  agent(instance: string): string;
}

export function subjectsOf(url: URL): Subjects {
  const prefix = `stillpoint.${fleetOf(url)}`;
  return {
    leader: `${prefix}.leader`,
    everyone: `${prefix}.everyone`,
    // The id is encoded, so that it cannot hold a wildcard or one of the NATS protocol's separators.
    agent: (instance) => `${prefix}.agent.${Buffer.from(instance).toString('base64url')}`,
  };
}

/**
 * NATS delivers at most once. So each end of a session numbers its messages, and a heartbeat (an
 * envelope without a message) repeats the last number. A gap ends the session, as a broken socket
 * would, and the next one starts from scratch.
 */
export const upward = v.object({
  from: id,
  session: count,
  sent: count,
  message: v.optional(toCoordinator),
});

export const downward = v.variant('kind', [
  v.object({
    kind: v.literal('session'),
    term: id,
    session: count,
    sent: count,
    message: v.optional(toAgent),
  }),
  v.object({ kind: v.literal('reset'), session: count, refusal: v.optional(text) }),
  v.object({ kind: v.literal('elected'), term: id }),
  // Hops are not numbered: a wave that loses a hop misses its deadline, and is run again.
  v.object({ kind: v.literal('hop'), term: id, from: id, message: toAgent }),
]);

export type Upward = v.InferOutput<typeof upward>;
export type Downward = v.InferOutput<typeof downward>;
