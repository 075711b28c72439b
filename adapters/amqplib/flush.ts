import { randomUUID } from 'node:crypto';
import { CANCEL, CANCEL_OK, type Frame, type RawChannel } from './library.js';

/**
 * Resolves once the broker has received all that was sent on the channel, and all that it had sent to
 * the channel has arrived. It cancels a consumer that does not exist, which needs no permission.
 *
 * It bypasses the library's queue of requests. There it would delay an `assertQueue` that the
 * application does not await, so that the next publish would overtake it and be lost.
 */
export function flushChannel(channel: RawChannel): Promise<void> {
  return new Promise((resolve) => {
    const consumerTag = `stillpoint-${randomUUID()}`;
    const { accept } = channel;
    const own = Object.hasOwn(channel, 'accept');
    // Not a kit's patch: the answer must be kept from the library even if the agent closes first.
    const intercept = (frame: Frame): unknown =>
      frame.id === CANCEL_OK && frame.fields.consumerTag === consumerTag
        ? finish()
        : accept.call(channel, frame);
    const finish = (): void => {
      channel.off('close', finish);
      if (channel.accept === intercept) {
        if (own) channel.accept = accept;
        else Reflect.deleteProperty(channel, 'accept');
      }
      resolve();
    };
    channel.on('close', finish);
    try {
      channel.sendImmediately(CANCEL, { consumerTag, nowait: false });
      channel.accept = intercept;
    } catch {
      // It is closing, which flushes it too.
    }
  });
}
