/** Milliseconds since the Unix epoch. Tests inject their own. */
export type WallClock = () => number;

/** A step back that is smaller than this may only be rounding between the two clocks. */
const MIN_STEP_BACK_MS = 5;

/** Follows a wall clock forward, but goes on at its own pace when that is set back, so that no lifetime grows. */
export class SteadyClock {
  /** This is how far the system clock has been set back in all. */
  aheadMs = 0;
  private lastCalendar = -Infinity;
  private lastElapsed = 0;

  /** `elapsed` is a monotonic clock. Without one, time stands still across a step back. */
  constructor(
    private readonly calendar: WallClock,
    private readonly elapsed?: () => number,
  ) {}

  readonly now: WallClock = () => {
    const calendar = this.calendar();
    if (calendar !== this.lastCalendar) {
      const elapsed = this.elapsed?.() ?? 0;
      const lost = Math.round(elapsed - this.lastElapsed - (calendar - this.lastCalendar));
      if (lost >= (calendar < this.lastCalendar ? 0 : MIN_STEP_BACK_MS)) this.aheadMs += lost;
      this.lastCalendar = calendar;
      this.lastElapsed = elapsed;
    }
    return calendar + this.aheadMs;
  };
}

/** Uses the system's time, unless a test gives a clock of its own. */
export function steadyClockOf(injected?: WallClock): SteadyClock {
  return injected
    ? new SteadyClock(injected)
    : new SteadyClock(
        () => Date.now(),
        () => performance.now(),
      );
}

/** A cache's time, in ticks: milliseconds of the wall clock, or the caller's own number. */
export class Clock {
  /** This is the last `now` that a caller gave. */
  manualNow = 0;

  readonly wall: WallClock;

  constructor(
    readonly steady: SteadyClock,
    public manual: boolean,
  ) {
    this.wall = steady.now;
  }

  /** Returns the system's own date, for comparison with dates that come from elsewhere. */
  calendar(): number {
    return this.wall() - this.steady.aheadMs;
  }

  /** Converts a caller's time in seconds to ticks. */
  ticksAt(moment: number): number {
    return this.ticksIn(moment) + (this.manual ? 0 : this.steady.aheadMs);
  }

  /** Converts a deadline to the form in which it is stored. The next process starts again from the system clock. */
  storedDeadline(deadline: number): number {
    return this.manual ? deadline : deadline - this.steady.aheadMs;
  }

  now(): number {
    return this.manual ? this.manualNow : this.wall();
  }

  ticksIn(seconds: number): number {
    // The result is rounded to the microsecond, so that 1.1 s is exactly 1,100 ms.
    return this.manual ? seconds : Math.round(seconds * 1e6) / 1000 || seconds;
  }

  secondsIn(ticks: number): number {
    return this.manual ? ticks : ticks / 1000;
  }
}
