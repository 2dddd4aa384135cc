import { REMOVAL_CAUSES, type RemovalCause } from '../policies/policy.js';

const WINDOW_MS = 60_000;
const SAMPLE_MS = 5000;

/** Plain numbers, so that counting costs a request next to nothing. */
export class Counters {
  hits = 0;
  misses = 0;
  rejections = 0;
  readonly removals = Object.fromEntries(REMOVAL_CAUSES.map((cause) => [cause, 0])) as Record<RemovalCause, number>;
  private readonly samples: { at: number; hits: number; misses: number }[] = [];

  get hitRatio(): number {
    return ratio(this.hits, this.misses);
  }

  get evictions(): number {
    return this.removals.expired + this.removals.policy + this.removals.memory;
  }

  /** Over the last minute, give or take the time between two samples. */
  recentHitRatio(now: number): number {
    const start = this.samples.findLast((sample) => sample.at <= now - WINDOW_MS);
    return ratio(this.hits - (start?.hits ?? 0), this.misses - (start?.misses ?? 0));
  }

  sample(now: number): void {
    const { samples, hits, misses } = this;
    if (samples.length > 0 && Math.abs(now - samples[samples.length - 1].at) < SAMPLE_MS) return;
    samples.push({ at: now, hits, misses });
    if (samples.length > WINDOW_MS / SAMPLE_MS + 1) samples.shift();
  }
}

export function ratio(hits: number, misses: number): number {
  return hits === 0 ? 0 : hits / (hits + misses);
}
