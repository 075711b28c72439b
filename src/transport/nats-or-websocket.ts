import type { Clock } from '../util/clock.js';
import { isFleetUrl } from './address.js';
import type { Uplink, UplinkHost } from './uplink.js';

type Remote = new (host: UplinkHost, clock: Clock, url: URL, token: string | undefined) => Uplink;

/** Loaded on demand: a lone process needs neither a transport nor schemas. */
export function uplinkFor(url: URL): Remote {
  return isFleetUrl(url)
    ? (require('./nats-uplink.js') as typeof import('./nats-uplink.js')).NatsUplink
    : (require('./websocket-uplink.js') as typeof import('./websocket-uplink.js')).WebSocketUplink;
}
