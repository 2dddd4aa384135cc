const FIRST_PAUSE_MS = 250;
const MAX_PAUSE_MS = 10_000;
const MAX_RETRY_AFTER_MS = 600_000;
const KEY_FAILURES = 3;
/** When this many different keys fail in a row, the whole origin is taken to be failing. */
const FAILING_KEYS = 5;
const MAX_KEYS = 1000;

/**
 * Counts consecutive failures, and sets the pause that follows them. When a pause ends, one load is let through as a
 * probe.
 */
class Streak {
  failures = 0;
  private pauses = 0;
  until = 0;

  fail(now: number, threshold: number): void {
    // Loads that were under way when the pause began do not lengthen it.
    if (++this.failures >= threshold && now >= this.until) this.pause(now);
  }

  /** Other loads wait for another pause, unless this probe succeeds. */
  probe(now: number): void {
    if (this.pauses > 0) this.pause(now);
  }

  private pause(now: number): void {
    this.until = now + Math.min(MAX_PAUSE_MS, FIRST_PAUSE_MS * 2 ** this.pauses++);
  }
}

/** Decides when a failing origin, or one failing key of it, is left alone. Times are in milliseconds. */
export class Backoff {
  private origin = new Streak();
  private readonly failingKeys = new Set<string>();
  private readonly byKey = new Map<string, Streak>();
  private askedUntil = 0;

  /** Returns how long loads of this key are held off, or 0 if they are not. */
  pauseFor(key: string, now: number): number {
    return Math.max(0, this.askedUntil - now, this.origin.until - now, (this.byKey.get(key)?.until ?? 0) - now);
  }

  noteStart(key: string, now: number): void {
    this.origin.probe(now);
    this.byKey.get(key)?.probe(now);
  }

  noteSuccess(key: string): void {
    this.byKey.delete(key);
    if (this.failingKeys.size === 0) return;
    this.failingKeys.clear();
    this.origin = new Streak();
  }

  /** A failure in the middle of a body counts only against its key, since the origin did answer. */
  noteFailure(key: string, now: number, retryAfterMs = 0, isInBody = false): void {
    this.askedUntil = Math.max(this.askedUntil, now + Math.min(retryAfterMs, MAX_RETRY_AFTER_MS));
    if (!isInBody && this.failingKeys.size < FAILING_KEYS) this.failingKeys.add(key);
    if (!isInBody && this.failingKeys.size === FAILING_KEYS) this.origin.fail(now, 1);
    if (this.byKey.size >= MAX_KEYS && !this.byKey.has(key)) this.byKey.clear();
    const streak = this.byKey.get(key) ?? new Streak();
    this.byKey.set(key, streak);
    streak.fail(now, KEY_FAILURES);
  }
}
