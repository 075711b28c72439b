/** The options that the HTTP adapters share. */
import type { AdapterOptions, Agent } from '../../src/index.js';
import { checkAdapterArguments } from '../toolkit/arguments.js';

/** A request as it is on the wire, and so the same at both ends. */
export interface HttpRequestHead {
  method: string;
  /** The request target: as a rule, its path and query. */
  url: string;
  /** By names in lower case. The values of a repeated header are joined by a comma and a space. */
  headers: Record<string, string | undefined>;
}

export type TimeReader = (request: HttpRequestHead) => number | undefined;

export interface HttpAdapterOptions extends AdapterOptions {
  /**
   * A header in which the application already sends an id that is new for each call. It is read
   * besides `traceparent` and `x-request-id`, by every HTTP adapter in the process.
   */
  idHeader?: string | undefined;
  /**
   * Reads the virtual time that the application already sends with a request. Give it at both ends.
   * If it throws, or returns anything but a finite number, the request has no time.
   *
   * @example
   * instrumentFetch(agent, { time: ({ headers }) => Number(headers['x-time']) });
   */
  time?: TimeReader | undefined;
}

export interface HttpServerOptions extends HttpAdapterOptions {
  /**
   * How long a request stays active without an answer after its client has left. Handlers whose
   * promises are pending keep it active for longer. Default: 30,000.
   */
  unansweredMs?: number | undefined;
}

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

export function checkHttpArguments(caller: string, agent: Agent, options: HttpServerOptions): void {
  const check = checkAdapterArguments(caller, agent, options);
  const { idHeader = 'none' } = options;
  const isName = typeof idHeader === 'string' && HEADER_NAME.test(idHeader);
  check.expect(isName, 'idHeader to be the name of a header', idHeader);
  check.optional('callback', options, 'time');
  check.optional('duration', options, 'unansweredMs');
}
