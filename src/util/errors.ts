export function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  // A connection that failed on every address has a code and no message.
  return error.message || String((error as { code?: unknown }).code ?? error.name);
}

/** Calls a function that may throw, such as an adapter's. If it does, its answer is unknown. */
export function attempt<T>(fn: (() => T) | undefined): T | undefined {
  try {
    return fn?.();
  } catch {
    return undefined;
  }
}

/** A listener for an outcome that does not matter. */
export function ignore(): void {}
