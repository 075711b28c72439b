import { unquote } from '../util/settings.js';

const DEFAULT_PORT = 7450;

/** The default port is the coordinator's if the address has no scheme, and otherwise the scheme's. */
function withScheme(text: string): string {
  if (/^[a-z][a-z\d+.-]*:\/\//i.test(text)) return text.replace(/^ws/i, 'http');
  // A mistyped scheme would otherwise pass for a host's name.
  if (/^(https?|wss?)(:(?!\d)|\/)|^\//i.test(text)) return '';
  const address = /^:?\d+$/.test(text) ? `127.0.0.1:${text.replace(':', '')}` : text;
  const [authority = ''] = address.split(/[/?#]/);
  const port = /:\d*$/.test(authority) ? '' : `:${DEFAULT_PORT}`;
  return `http://${authority}${port}${address.slice(authority.length)}`;
}

export function isFleetUrl(url: URL): boolean {
  return url.protocol === 'nats:' || url.protocol === 'tls:';
}

/** Reads the address of a NATS server, whose path names a fleet. Errors never repeat it. */
export function parseFleetUrl(value: string | URL, setting: string): URL {
  const text = unquote(String(value));
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !isFleetUrl(url) || url.hostname === '') {
    throw new TypeError(
      `${setting}: expected a nats or tls URL such as nats://127.0.0.1:4222/shop`,
    );
  }
  if (!/^\/?[\w-]{0,64}\/?$/.test(url.pathname)) {
    throw new TypeError(`${setting}: expected a fleet name of at most 64 letters, digits, - and _`);
  }
  return url;
}

/** Reads a coordinator's address as people type it. Errors never repeat it: it may hold a secret. */
export function parseCoordinatorUrl(value: string | URL, setting: string): URL {
  const text = withScheme(unquote(String(value)));
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !['http:', 'https:'].includes(url.protocol) || /["']/.test(url.host)) {
    throw new TypeError(`${setting}: expected an http or https URL such as http://127.0.0.1:7450`);
  }
  return url;
}

/** An agent can also join a fleet. Questions go to one coordinator, which only its HTTP port answers. */
export function parseUplinkUrl(value: string | URL, setting: string): URL {
  const isFleet = /^(nats|tls):\/\//i.test(unquote(String(value)));
  return isFleet ? parseFleetUrl(value, setting) : parseCoordinatorUrl(value, setting);
}
