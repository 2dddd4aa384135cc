import { NONE } from '../store/memory.js';
import type { Storage } from '../store/storage.js';
import { Problem } from '../support/problem.js';
import { ENTRIES_PER_YIELD, type Work } from '../support/slices.js';
import type { Cache } from './cache.js';

const TEN_YEARS_MS = 10 * 365 * 86_400_000;

export interface Evicted {
  ns: string;
  key: string;
  reason: 'expired' | 'policy';
}

export interface EvictRequest {
  /** The time is in seconds, and defaults to the present. */
  now?: number;
  /** With `onlyExpired` and no count, every expired entry is removed and no keys are listed. */
  count?: number;
  onlyExpired: boolean;
}

/** Takes eviction steps, adds them to `evicted`, and returns how many entries went. */
export function* evict(cache: Cache, { now, count, onlyExpired }: EvictRequest, evicted: Evicted[]): Work<number> {
  if (now !== undefined && cache.clock.manual) cache.setTime(now);
  const ticks = now === undefined ? cache.clock.now() : cache.clock.ticksAt(now);
  const steps = count ?? (onlyExpired ? Infinity : 1);
  let removed = 0;
  while (removed < steps && cache.isOpen) {
    const expired = cache.hasExpired(ticks);
    if (!expired && onlyExpired) break;
    const slot = expired ? cache.expiry.first : cache.ordering.policy.victim();
    if (slot === NONE) break;
    const reason = expired ? 'expired' : 'policy';
    if (steps !== Infinity) evicted.push({ ns: cache.name, key: cache.store.keyOf(slot), reason });
    cache.remove(slot, reason);
    if (++removed % ENTRIES_PER_YIELD === 0) yield cache.storage.backlog;
  }
  return removed;
}

/** Returns the live entry that is next in the order of eviction, or NONE. It clears expired entries on the way. */
export function* nextVictim(cache: Cache): Work<number> {
  const clearExpired = () => {
    const hasExpired = cache.isOpen && cache.hasExpired();
    if (hasExpired) cache.remove(cache.expiry.first, 'expired');
    return hasExpired;
  };
  yield* repeat(clearExpired, cache.storage);
  return cache.isOpen ? cache.ordering.policy.victim() : NONE;
}

/** Repeats a step until it says there is no more to do. */
export function* repeat(step: () => boolean, storage?: Storage): Work {
  for (let steps = 1; step(); steps++) if (steps % ENTRIES_PER_YIELD === 0) yield storage?.backlog;
}

/** Evicts down to the cache's own limits. */
export function trim(cache: Cache): Work {
  const { store } = cache;
  const isOverEntries = () => store.size > cache.settings.maxEntries;
  const isOver = () => isOverEntries() || cache.storage.takenBytes > cache.settings.maxBytes;
  return repeat(() => cache.isOpen && isOver() && cache.evictOne(isOverEntries() ? 'entries' : 'bytes'), cache.storage);
}

/** Refuses a `now` that is today's time in milliseconds, which would expire every entry that has a deadline. */
export function checkNow({ clock }: Cache, now: number | undefined): void {
  if (now === undefined || clock.manual || Math.abs(now - clock.wall()) > TEN_YEARS_MS || now < 1e11) return;
  throw new Problem(
    'invalid_parameter',
    `now is a Unix time in seconds. ${now} looks like milliseconds: divide it by 1,000.`,
  );
}
