import { useEffect, useState } from 'preact/hooks';
import { messageOf } from '../util/errors.js';

const POLL_MS = 2000;
const POLL_TIMEOUT_MS = 10_000;
export const REQUEST_TIMEOUT_MS = 30_000;

export interface Answer<T> {
  /** The last good answer. A failure keeps it. */
  data?: T | undefined;
  at?: Date | undefined;
  error?: string | undefined;
  /** The coordinator wants a token, or another one. */
  refused?: boolean;
}

/** The URL is relative, so that a proxy may serve the coordinator under any path. */
export async function ask<T>(route: string, token: string, timeoutMs: number): Promise<Answer<T>> {
  let response: Response;
  try {
    response = await fetch(`v1/${route}`, {
      headers: token ? { authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(timeoutMs),
    });
  } catch (error) {
    return { error: `The coordinator is unreachable (${messageOf(error)}).` };
  }
  const body = await response.json().catch(() => undefined);
  if (response.ok && body) return { data: body, at: new Date() };
  const error = `The request failed with ${response.status}: ${body?.error ?? 'no JSON came back'}.`;
  return { error, refused: response.status === 401 };
}

/** Polls one request at a time, while the page is visible and the token is not refused. */
export function usePolled<T>(route: string, token: string): Answer<T> {
  const [answer, setAnswer] = useState<Answer<T>>({});
  useEffect(() => {
    let timer: number | undefined;
    let busy = false;
    let stopped = false;
    const poll = async (): Promise<void> => {
      clearTimeout(timer);
      if (busy || stopped || document.hidden) return;
      busy = true;
      const next = await ask<T>(route, token, POLL_TIMEOUT_MS);
      busy = false;
      if (stopped) return;
      setAnswer(({ data, at }) => ({ data, at, ...next }));
      if (!next.refused) timer = setTimeout(poll, POLL_MS);
    };
    setAnswer({});
    void poll();
    document.addEventListener('visibilitychange', poll);
    return () => {
      stopped = true;
      clearTimeout(timer);
      document.removeEventListener('visibilitychange', poll);
    };
  }, [route, token]);
  return answer;
}

export interface Requested<T> extends Answer<T> {
  busy: boolean;
  request(): void;
}

/** For what costs the agents some work, and so is read only when someone asks. */
export function useRequested<T>(route: string, token: string): Requested<T> {
  const [answer, setAnswer] = useState<Answer<T>>({});
  const [busy, setBusy] = useState(false);
  const request = async (): Promise<void> => {
    if (busy) return;
    setBusy(true);
    setAnswer(await ask<T>(route, token, REQUEST_TIMEOUT_MS));
    setBusy(false);
  };
  return { ...answer, busy, request };
}
