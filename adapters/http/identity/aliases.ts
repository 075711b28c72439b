/** The names that both ends can give a request whose connection a proxy or NAT has changed. */
import { hash as hashOnce } from 'node:crypto';
import type { Agent, CallAlias } from '../../../src/index.js';
import { contentOf } from './connection.js';

/** A request as it was on the wire. */
export interface Head {
  method: string | undefined;
  url: string;
  /** Names and values in turn. */
  headers: readonly string[];
}

const ID_HEADERS = ['traceparent', 'x-request-id'];
/** One request on the wire serves every agent in the process, so they share their id headers. */
const configured = new Map<Agent, Set<string>>();

/** Reads ids from that header too, until the agent closes. */
export function readIdsFrom(agent: Agent, idHeader: string | undefined): void {
  if (idHeader === undefined) return;
  agent.adapt('http-id-headers', configured, (kit) => {
    configured.set(agent, new Set());
    kit.onClose(() => configured.delete(agent));
  });
  configured.get(agent)?.add(idHeader.toLowerCase());
}

/** Undefined unless `text` is the head of an HTTP/1 request. */
export function parseHead(text: string): Head | undefined {
  const [first = '', ...lines] = text.split('\r\n');
  const [, method, url] = /^(\S+) (\S+) HTTP\/1\.\d$/.exec(first) ?? [];
  if (url === undefined) return undefined;
  return {
    method,
    url,
    headers: lines.flatMap((line) => /^(.*?):(.*)$/s.exec(line)?.slice(1) ?? []),
  };
}

function hash(...parts: unknown[]): string {
  return hashOnce('sha256', JSON.stringify(parts)).slice(0, 32);
}

/** `headers` has names and values in turn, and `name` is in lower case. */
export function headerIn(headers: readonly unknown[], name: string): string | undefined {
  const index = headers.findIndex((key, at) => at % 2 === 0 && String(key).toLowerCase() === name);
  return index < 0 ? undefined : headers[index + 1]?.toString();
}

let noQuery: string | undefined;

/** One byte tells most queries apart. A whole hash would let its reader test guesses at a secret. */
function queryByte(url: string): string {
  const query = /\?([^#]*)/.exec(url)?.[1];
  if (query) return hash(query).slice(0, 2);
  noQuery ??= hash('').slice(0, 2);
  return noQuery;
}

/** `client` is the request's `clientKey`, if it has one. */
export function aliasesOf(head: Head, client: string | undefined): CallAlias[] {
  const content = [contentOf(head.method, head.url), queryByte(head.url)];
  const header = (name: string): string | undefined => headerIn(head.headers, name)?.trim();
  const aliases: CallAlias[] = [];
  if (client !== undefined) {
    // A client's port can be in use towards two servers at once. NAT changes no header, so these
    // tell such connections apart.
    const headers = ['host', ...ID_HEADERS].map(header);
    aliases.push({ by: 'connection', key: hash('connection', client, headers, content) });
  }
  const names = [...ID_HEADERS, ...[...configured.values()].flatMap((set) => [...set])];
  for (const id of new Set(names.map(header))) {
    if (id) aliases.push({ by: 'id', key: hash('id', id, content), token: hash(id) });
  }
  aliases.push({ by: 'content', key: hash('content', content) });
  return aliases;
}
