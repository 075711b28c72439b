import { LIMITS } from '../protocol/limits.js';
import type { Arguments } from '../util/arguments.js';

export function checkToken(check: Arguments, token: string | undefined): void {
  if (token === undefined) return;
  check.text('token', token);
  check.expect(
    token.length <= LIMITS.tokenLength && !/[^ -~]|^ | $/.test(token),
    `token to be at most ${LIMITS.tokenLength} printable ASCII characters with no space at either end, as it travels in a header`,
    token,
  );
}
