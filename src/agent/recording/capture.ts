import type { Captured } from '../../protocol/slices.js';
import { messageOf } from '../../util/errors.js';
import { copyJson } from '../../util/json.js';
import type { AgentOptions } from '../api/agent-types.js';
import type { CaptureInput, RecorderOptions } from './recorder.js';

/** Text and bytes that hold JSON are parsed, so that a body looks the same from either end. */
function parsed(body: unknown): unknown {
  if (typeof body !== 'string' && !(body instanceof Uint8Array)) return body ?? undefined;
  try {
    return JSON.parse(typeof body === 'string' ? body : Buffer.from(body).toString());
  } catch {
    return body;
  }
}

/** The only way by which a body leaves the process. */
export function capturer(
  capture: AgentOptions['capture'],
  warn: (message: string) => void,
): RecorderOptions['capture'] {
  if (!capture) return undefined;
  const run = (input: CaptureInput, body: unknown): Captured | undefined => {
    if (body === undefined) return undefined;
    try {
      const value = capture({ ...input, body: parsed(body) });
      return value === undefined ? {} : { value: copyJson(value, 'its result') };
    } catch (error) {
      warn(`capture failed (${messageOf(error)}).`);
      return undefined;
    }
  };
  return (input, done) => {
    if (!(input.body instanceof Promise)) done(run(input, input.body));
    else
      input.body
        .then(
          (body) => run(input, body),
          () => undefined,
        )
        .then(done);
  };
}
