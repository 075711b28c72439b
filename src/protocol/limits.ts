/** Bounds that both ends know. What is cut to fit them counts as unknown. */
export const LIMITS = {
  messageBytes: 32 * 1024 * 1024,
  /** Names and labels are shortened to this. */
  textLength: 300,
  /** Tasks, waits, holds and resources in one agent's reading. */
  entries: 20_000,
  /** Call keys in one wave. */
  keys: 20_000,
  addresses: 1_000,
  variables: 10_000,
  /** Snapshots that an agent records at a time, and the size of each recording. */
  recordings: 64,
  recordingBytes: 12 * 1024 * 1024,
  /** Messages in one queue's listing. */
  listed: 10_000,
  /** Queries that one coordinator serves at a time. */
  watches: 1_000,
  /** A message from `connect()`, and one to it. */
  callBytes: 1024 * 1024,
  resultBytes: 256 * 1024 * 1024,
  /** Tasks that one agent tracks at a time, and likewise waits outside any task. */
  tasks: 1_000_000,
  openIncidents: 1_000,
  resolvedIncidents: 1_000,
} as const;

export function shorten(text: string): string {
  return text.length <= LIMITS.textLength ? text : `${text.slice(0, LIMITS.textLength - 1)}…`;
}
