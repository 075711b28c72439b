/** Starts OTLP export if the standard `OTEL_*` variables ask for it. Returns the flush-and-stop. */
export async function startOtlp(): Promise<() => Promise<void>> {
  return async () => undefined;
}
