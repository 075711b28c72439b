import type { Command } from 'commander';
import * as v from 'valibot';
import { connect } from '../coordinator/connect.js';
import type { Connection } from '../coordinator/coordinator-api.js';
import type { AgentOverview } from '../protocol/overview.js';
import { type Schema, text } from '../protocol/schema-parts.js';
import { decode } from '../protocol/schemas.js';
import { parseCoordinatorUrl } from '../transport/address.js';
import { endpointOf } from '../transport/websocket.js';
import { messageOf } from '../util/errors.js';
import { parseList, unquote } from '../util/settings.js';
import { type JsonFlag, withProgress } from './output.js';

export interface RemoteFlags extends JsonFlag {
  coordinator?: string;
  token?: string;
}

const DEFAULT_URL = 'http://127.0.0.1:7450';
const ANSWER_MS = 15_000;
/** The coordinator has checked each overview, so this only makes sure that a coordinator answered. */
const agents: Schema<AgentOverview[]> = v.array(v.looseObject({ service: text, instance: text }));

export function tokenOf(flags: { token?: string }): string | undefined {
  const token = unquote(flags.token ?? process.env.STILLPOINT_TOKEN ?? '') || undefined;
  if (token && /[^ -~]/.test(token)) throw new Error('expected the token to be printable ASCII');
  return token;
}

/** Adds a command that talks to a running coordinator. */
export function remoteCommand(program: Command, name: string): Command {
  return program
    .command(name)
    .option('--coordinator <url>', `default: STILLPOINT_COORDINATOR, else ${DEFAULT_URL}`)
    .option('--token <token>', "the coordinator's token (default: STILLPOINT_TOKEN)");
}

/** The coordinator that the flags or the environment name. */
export class Remote {
  readonly url: URL;
  readonly #token: string | undefined;

  constructor(flags: RemoteFlags) {
    const [listed] = parseList(process.env.STILLPOINT_COORDINATOR ?? '');
    this.url =
      flags.coordinator === undefined
        ? parseCoordinatorUrl(listed ?? DEFAULT_URL, 'STILLPOINT_COORDINATOR')
        : parseCoordinatorUrl(flags.coordinator, '--coordinator');
    // fetch would refuse credentials in the URL, with an error that shows them.
    this.url.username = this.url.password = '';
    this.#token = tokenOf(flags);
  }

  /** `absent` is the result if the coordinator is too old to have the route. */
  async read<T>(path: string, schema: Schema<T>, signal?: AbortSignal, absent?: T): Promise<T> {
    const { origin } = this.url;
    const deadline = AbortSignal.timeout(ANSWER_MS);
    const { status, body } = await fetch(endpointOf(this.url, path), {
      headers: this.#token ? { authorization: `Bearer ${this.#token}` } : {},
      redirect: 'manual',
      signal: signal ? AbortSignal.any([signal, deadline]) : deadline,
    })
      .then(async (response) => ({ status: response.status, body: await response.text() }))
      .catch((error: Error) => {
        throw this.#unreachable(deadline.aborted ? 'no answer in time' : (error.cause ?? error));
      });
    if (status === 401) throw this.#unauthorized();
    if (status === 404 && absent !== undefined) return absent;
    try {
      if (status !== 200) throw new Error(`${path} gave status ${status}`);
      return decode(schema, body);
    } catch (error) {
      throw new Error(`${origin} did not answer as a coordinator does (${messageOf(error)})`);
    }
  }

  agents(route: 'agents' | 'status' | 'dump'): Promise<AgentOverview[]> {
    return withProgress(this.url.origin, () => this.read(`/v1/${route}`, agents));
  }

  /** Lends a connection, and closes it afterwards. */
  async use<T>(work: (connection: Connection) => Promise<T>): Promise<T> {
    const connection = await withProgress(this.url.origin, () =>
      connect(this.url, { token: this.#token }),
    ).catch((error: Error) => {
      const cause = error.cause ?? error;
      throw /: 401$/.test(messageOf(cause)) ? this.#unauthorized() : this.#unreachable(cause);
    });
    try {
      return await work(connection);
    } finally {
      await connection.close();
    }
  }

  #unreachable(cause: unknown): Error {
    return new Error(
      `cannot reach a coordinator at ${this.url.origin} (${messageOf(cause).trim()}). ` +
        'Start one with "stillpoint serve", or name yours with --coordinator.',
    );
  }

  #unauthorized(): Error {
    const problem = this.#token ? 'refused the token' : 'needs a token';
    return new Error(
      `the coordinator at ${this.url.origin} ${problem}. Set STILLPOINT_TOKEN or pass --token.`,
    );
  }
}
