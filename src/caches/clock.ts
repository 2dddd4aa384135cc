/** Milliseconds since the Unix epoch. Tests inject their own. */
export type WallClock = () => number;

/** A cache's time, in ticks: milliseconds of the wall clock, or the caller's own number. */
export class Clock {
  /** The last `now` that a caller gave. */
  manualNow = 0;

  constructor(
    readonly wall: WallClock,
    public manual: boolean,
  ) {}

  now(): number {
    return this.manual ? this.manualNow : this.wall();
  }

  ticksIn(seconds: number): number {
    // To the microsecond, so that 1.1 s is 1,100 ms and not a hair more.
    return this.manual ? seconds : Math.round(seconds * 1e6) / 1000 || seconds;
  }

  secondsIn(ticks: number): number {
    return this.manual ? ticks : ticks / 1000;
  }
}
