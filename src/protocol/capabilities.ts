/**
 * A peer drops its connection on a type of message, or a kind of incident, that it does not know. So each
 * side lists those that it knows beyond the first release's, and is sent no others. Agents do so in
 * `hello`, coordinators in `welcome`, and clients in a header.
 */
export const CAPABILITIES: readonly string[] = ['invariant'];

export const CAPABILITIES_HEADER = 'stillpoint-capabilities';

/** Whether a peer with these capabilities can be sent this type of message or kind of incident. */
export function understands(capabilities: readonly string[] | undefined, name: string): boolean {
  return !CAPABILITIES.includes(name) || capabilities?.includes(name) === true;
}
