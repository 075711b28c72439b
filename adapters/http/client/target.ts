import type { Destination } from './hop.js';

const NOWHERE = 'http://invalid/';

/** The request that a call is to send. Its URL is parsed only if something has to look inside it. */
export class Target {
  /** axios dials this in place of the URL's host, which it then does not send. */
  socketPath: string | undefined = undefined;
  private parsed: URL | undefined = undefined;

  constructor(
    /** In upper case. */
    readonly method: string,
    private readonly text: string,
  ) {}

  get url(): URL {
    this.parsed ??= new URL(URL.canParse(this.text) ? this.text : NOWHERE);
    return this.parsed;
  }

  /** The fast path, with no parsing: whether the URL is a scheme, this authority and this path. */
  spells({ authority, path }: Destination): boolean {
    if (this.socketPath) return false;
    const { text } = this;
    const start = text.length - path.length - authority.length;
    return (
      (start === 7 || start === 8) &&
      text[start - 1] === '/' &&
      text.startsWith(authority, start) &&
      text.endsWith(path)
    );
  }
}

/** Undefined unless it is an HTTP URL: others, such as `data:`, can have a body in them. */
export function targetOf(method: unknown, url: string, base?: URL | string): Target | undefined {
  const verb = typeof method === 'string' && method !== 'get' ? method.toUpperCase() : 'GET';
  if (url.startsWith('http://') || url.startsWith('https://')) return new Target(verb, url);
  if (!URL.canParse(url, base?.toString())) return undefined;
  const { protocol, href } = new URL(url, base);
  return protocol === 'http:' || protocol === 'https:' ? new Target(verb, href) : undefined;
}

export function destinationOf({ method, url }: Target): Destination {
  return { method, authority: url.host, path: url.pathname };
}
