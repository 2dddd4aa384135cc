import { Problem } from '../support/problem.js';

const BEAT_MS = 500;
/** Well short of the time after which the proxy gives up on a request. */
const LONG_PAUSE_MS = 10_000;
const WAKING_MS = 1000;

/**
 * Notices that this process was frozen. The proxy has since answered 503 to requests that still wait in its sockets,
 * and their callers have moved on: such a write must not land on top of a later one.
 */
export class PauseDetector {
  private lastBeat: number;
  private wakingUntil = -Infinity;
  private readonly timer = setInterval(() => this.beat(), BEAT_MS).unref();

  constructor(private readonly elapsedMs = () => performance.now()) {
    this.lastBeat = elapsedMs();
  }

  checkAwake(): void {
    if (this.beat() < this.wakingUntil)
      throw new Problem('shard_down', 'The server was frozen, and is catching up. Try again shortly.');
  }

  /** No request was waiting before this. */
  reset(): void {
    this.lastBeat = this.elapsedMs();
    this.wakingUntil = -Infinity;
  }

  stop(): void {
    clearInterval(this.timer);
  }

  private beat(): number {
    const now = this.elapsedMs();
    if (now - this.lastBeat > LONG_PAUSE_MS) this.wakingUntil = now + WAKING_MS;
    this.lastBeat = now;
    return now;
  }
}
