import { atEndOfTurn, now, setTimer } from './runtime.js';

/** A timer that is later than this shows that the application's own event loop was busy. */
const LATE_MS = 25;
const MAX_GRACE_MS = 250;

/** Calls `expire` at a deadline, but only after the answers that arrived while the event loop was busy have been read. */
export function atDeadline(deadline: number, expire: () => void): () => void {
  let isCancelled = false;
  const run = () => isCancelled || expire();
  const dueAt = Math.max(deadline, now());
  let cancel = setTimer(deadline - now(), () => {
    const lateMs = now() - dueAt;
    if (lateMs > LATE_MS) cancel = setTimer(Math.min(lateMs, MAX_GRACE_MS), () => atEndOfTurn(run));
    else atEndOfTurn(run);
  });
  return () => {
    isCancelled = true;
    cancel();
  };
}

/** The calls that were made in one turn of the event loop share a deadline, which spares each a timer. */
export class Deadline<Call> {
  readonly at: number;
  private readonly calls: (Call | undefined)[] = [];
  private open = 0;
  private cancel?: () => void;

  constructor(
    readonly ms: number,
    private readonly expire: (call: Call) => void,
  ) {
    this.at = now() + ms;
  }

  /** Returns the call's index, for `remove`. */
  add(call: Call): number {
    this.cancel ??= atDeadline(this.at, () => {
      for (const late of this.calls) if (late !== undefined) this.expire(late);
    });
    this.open++;
    return this.calls.push(call) - 1;
  }

  remove(index: number): void {
    this.calls[index] = undefined;
    if (--this.open > 0) return;
    this.cancel?.();
    this.cancel = undefined;
  }
}
