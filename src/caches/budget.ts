import { Meter } from '../store/memory.js';
import type { Cache } from './cache.js';
import type { SizeLimits } from './writes.js';

/** Covers what a policy allocates after room was made: a new level, say. */
const HEADROOM = 16 * 1024;
/** The most slack that one record's region is charged. */
const MAX_REGION_SLACK = 256 * 1024;
const EVICTIONS_PER_CHOICE = 32;

/**
 * Holds all caches to maxMemory. Every cache has an equal share, and may use what the others leave. Under
 * pressure expired entries go first, then entries of the cache furthest over its share, which is the largest.
 */
export class Budget implements SizeLimits {
  readonly meter = new Meter();
  readonly caches = new Set<Cache>();
  /** What the caches take when empty. */
  fixedBytes = 0;
  /** Writes keep the meter at or below this. */
  readonly target: number;

  constructor(
    readonly maxMemory: number,
    readonly maxValueBytes: number,
  ) {
    this.target = maxMemory - HEADROOM;
  }

  get maxEntryBytes(): number {
    const free = this.target - HEADROOM - this.fixedBytes;
    return Math.floor(free - Math.min(free / 9, MAX_REGION_SLACK));
  }

  /** Evicts until the meter is at or below `ceiling`, or `maxEvictions` are done. Says whether more is to do. */
  relieve(ceiling = this.target, maxEvictions = Infinity): boolean {
    let evictions = 0;
    while (this.meter.bytes > ceiling) {
      if (evictions >= maxEvictions) return true;
      const expired = this.choose((cache) => cache.hasExpired());
      const donor = expired ?? this.choose((cache) => cache.evictable > 0);
      if (donor === undefined) return false;
      // Choosing looks at every cache, so one choice serves several small evictions.
      const enough = Math.max(ceiling, this.meter.bytes - HEADROOM);
      for (let i = 0; i < EVICTIONS_PER_CHOICE && this.meter.bytes > enough; i++, evictions++) {
        if (expired !== undefined && i > 0 && !expired.hasExpired()) break;
        if (!donor.evictOne('memory')) break;
      }
    }
    return false;
  }

  private choose(eligible: (cache: Cache) => boolean): Cache | undefined {
    let largest: Cache | undefined;
    for (const cache of this.caches) {
      if ((largest === undefined || cache.store.bytes > largest.store.bytes) && eligible(cache)) largest = cache;
    }
    return largest;
  }
}
