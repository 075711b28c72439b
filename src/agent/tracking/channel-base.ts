import type { Channel } from '../api/handle-types.js';
import type { ChannelOptions } from '../api/option-types.js';
import type { ChannelRecord } from '../ledger/channel.js';
import type { Ledger } from '../ledger/ledger.js';

/** What a call or a handler needs of its channel. */
export interface ChannelBase extends ChannelRecord {
  readonly ledger: Ledger;
  readonly handle: Channel;
  readonly options: ChannelOptions;
  readonly recording: boolean;
  /** On other channels the message is recorded by `send`, and a call is only a wait for its result. */
  readonly recordsCalls: boolean;
}
