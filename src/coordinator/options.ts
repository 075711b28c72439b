import { checkToken } from '../transport/token.js';
import { Arguments } from '../util/arguments.js';
import { isLoopback } from './access.js';
import type { CoordinatorOptions } from './coordinator-api.js';
import { isPredicate } from './predicates.js';
import { checkInvariant } from './queries.js';

export const DEFAULT_PORT = 7450;
export const DEFAULT_HOST = '127.0.0.1';

const OPTIONS = [
  'port',
  'host',
  'token',
  'tls',
  'history',
  'nats',
  'onLog',
  'reach',
  'algorithm',
  'waveTimeoutMs',
  'predicates',
  'invariants',
];

function checkAccess(check: Arguments, options: CoordinatorOptions): void {
  const { port = DEFAULT_PORT, host = DEFAULT_HOST, token, tls } = options;
  check.integer('port', port, 0, 65535);
  check.optional('text', options, 'host');
  checkToken(check, token);
  if (token === undefined && !isLoopback(host)) {
    throw new TypeError(
      `${check.caller}: expected a token, since other machines could reach a host that is not loopback`,
    );
  }
  if (tls === undefined) return;
  check.options(tls, ['cert', 'key']);
  for (const name of ['cert', 'key'] as const) {
    const pem = tls[name];
    const ok = (typeof pem === 'string' || Buffer.isBuffer(pem)) && pem.includes('-----BEGIN ');
    check.expect(ok, `tls.${name} to be the contents of a PEM file`, pem);
  }
}

export function checkOptions(options: CoordinatorOptions): void {
  const check = new Arguments('createCoordinator');
  check.options(options, OPTIONS);
  checkAccess(check, options);
  const { reach, algorithm } = options;
  check.optional('text', options, 'history');
  check.optional('callback', options, 'onLog');
  check.optional('duration', options, 'waveTimeoutMs');
  if (reach !== undefined) check.oneOf('reach', reach, ['all', 'reachable']);
  if (algorithm !== undefined) check.oneOf('algorithm', algorithm, ['bounded', 'basic']);

  check.options(options.predicates ?? {});
  for (const [name, predicate] of Object.entries(options.predicates ?? {})) {
    check.expect(isPredicate(predicate), `predicates.${name} to be a predicate`, predicate);
  }
  check.options(options.invariants ?? {});
  for (const [name, invariant] of Object.entries(options.invariants ?? {}))
    checkInvariant(check, name, invariant);
}
