export function messageOf(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  // A connection that failed on every address has a code and no message.
  return error.message || String((error as { code?: unknown }).code ?? error.name);
}
