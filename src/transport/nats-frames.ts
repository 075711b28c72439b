import { randomBytes } from 'node:crypto';
import { LIMITS } from '../protocol/limits.js';

/** A frame starts with its message's id (8 bytes), its offset (4) and the message's length (4). */
const HEADER_BYTES = 16;
const PARTIAL_BYTES_MAX = 4 * LIMITS.messageBytes;
const PARTIALS_MAX = 1000;

/** Cuts a message to fit the server's `max_payload`. */
export function* toFrames(json: string, maxPayload: number): Generator<Buffer> {
  const body = Buffer.from(json);
  if (body.length > LIMITS.messageBytes)
    throw new Error(`expected a message of at most ${LIMITS.messageBytes} bytes`);
  const room = Math.max(1, maxPayload - HEADER_BYTES);
  const header = body.length > room ? randomBytes(HEADER_BYTES) : Buffer.alloc(HEADER_BYTES);
  header.writeUInt32BE(body.length, 12);
  for (let offset = 0; offset < body.length; offset += room) {
    header.writeUInt32BE(offset, 8);
    yield Buffer.concat([header, body.subarray(offset, offset + room)]);
  }
}

/** Puts frames together again. If one is lost, so is its message, which leaves a gap in the session. */
export class Reassembly {
  readonly #partials = new Map<string, { parts: Buffer[]; bytes: number }>();
  #bytes = 0;

  /** Returns the message that this frame completes, if it does. */
  add(data: Uint8Array): string | undefined {
    if (data.length <= HEADER_BYTES) return undefined;
    const frame = Buffer.from(data.buffer, data.byteOffset, data.length);
    const [offset, length] = [frame.readUInt32BE(8), frame.readUInt32BE(12)];
    const part = frame.subarray(HEADER_BYTES);
    if (length > LIMITS.messageBytes) return undefined;
    if (offset === 0 && part.length === length) return part.toString();
    const id = frame.toString('hex', 0, 8);
    const partial = this.#partials.get(id) ?? { parts: [], bytes: 0 };
    this.#drop(id);
    if (offset !== partial.bytes) return undefined;
    partial.parts.push(Buffer.from(part));
    partial.bytes += part.length;
    if (partial.bytes >= length) return Buffer.concat(partial.parts).toString();
    this.#partials.set(id, partial);
    this.#bytes += partial.bytes;
    for (const oldest of this.#partials.keys()) {
      if (this.#bytes <= PARTIAL_BYTES_MAX && this.#partials.size <= PARTIALS_MAX) break;
      this.#drop(oldest);
    }
    return undefined;
  }

  #drop(id: string): void {
    this.#bytes -= this.#partials.get(id)?.bytes ?? 0;
    this.#partials.delete(id);
  }
}
