/** Promise jobs and `nextTick` callbacks feed each other, so a turn ends after some quiet rounds of both. */
const QUIET_ROUNDS = 4;

const { nextTick } = process;
let turn = 0;
let quiet: number | undefined;

function round(): void {
  if ((quiet as number) < QUIET_ROUNDS) {
    quiet = (quiet as number) + 1;
    void Promise.resolve().then(() => nextTick(round));
  } else quiet = undefined;
}

/** Numbers the turns of the event loop in which it is called. Two turns never share a number. */
export function currentTurn(): number {
  if (quiet === undefined) {
    turn += 1;
    nextTick(round);
  }
  quiet = 0;
  return turn;
}
