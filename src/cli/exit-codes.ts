/** A script must be able to tell "the answer is bad news" from "there is no answer". */
export const EXIT = { ok: 0, failed: 1, finding: 2 } as const;

/** The part of a command's help that lists its exit codes. */
export function exitHelp(ok: string, finding?: string): string {
  const lines = [
    `${EXIT.ok}  ${ok}`,
    `${EXIT.failed}  it could not do its job; the message says why`,
  ];
  if (finding) lines.push(`${EXIT.finding}  ${finding}`);
  return `\nExit codes:\n  ${lines.join('\n  ')}`;
}
