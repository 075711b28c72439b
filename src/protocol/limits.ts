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
  /** Snapshots that an agent records at a time, and the size of each one's survey, and of its log. */
  recordings: 64,
  recordingBytes: 12 * 1024 * 1024,
  /** An answer about a slice comes in pages of about this size, so that none holds the event loop long. */
  pageBytes: 192 * 1024,
  pages: 1_000,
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
  /** The incidents that a history keeps, as JSON, and the size at which its file is rotated. */
  historyBytes: 16 * 1024 * 1024,
  historyFileBytes: 32 * 1024 * 1024,
  /** What an agent may send before its hello is accepted. It has room for every address. */
  helloBytes: 1024 * 1024,
  /** Arrays and objects inside one another, in any message. */
  nesting: 128,
  /** Messages on one connection that answer no wave: each second, and in one burst. */
  messagesPerSecond: 5_000,
  messageBurst: 20_000,
  /** What one coordinator serves at a time. */
  agents: 10_000,
  clients: 1_000,
  requests: 256,
  connections: 20_000,
  tokenLength: 4_096,
} as const;

export function shorten(text: string): string {
  return text.length <= LIMITS.textLength ? text : `${text.slice(0, LIMITS.textLength - 1)}…`;
}

/** Looks at the text, since parsing a deep message is itself what costs memory. */
export function isTooDeep(json: string): boolean {
  let depth = 0;
  let quoted = false;
  for (let index = 0; index < json.length; index++) {
    const char = json[index];
    if (char === '"') quoted = !quoted;
    else if (quoted) index += char === '\\' ? 1 : 0;
    else if (char === ']' || char === '}') depth -= 1;
    else if ((char === '[' || char === '{') && ++depth > LIMITS.nesting) return true;
  }
  return false;
}

/** The value as JSON, unless that is longer than `bytes`. */
export function encodeWithin(value: object, bytes: number): string | undefined {
  try {
    const json = JSON.stringify(value);
    return json.length * 3 <= bytes || Buffer.byteLength(json) <= bytes ? json : undefined;
  } catch (error) {
    // It is longer than any string can be.
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}
