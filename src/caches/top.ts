import { NONE } from '../store/memory.js';
import type { Work } from '../support/slices.js';
import type { Cache } from './cache.js';

const SLOTS_PER_YIELD = 4096;

export interface TopQuery {
  by: 'reads' | 'bytes';
  limit: number;
}

/** `bytes` is left out for a key that is read but not stored, and `reads` in a list of the largest. */
export interface TopKey {
  key: string;
  reads?: number;
  bytes?: number;
}

export const highestOf = (keys: TopKey[], { by, limit }: TopQuery): TopKey[] =>
  keys.sort((a, b) => (b[by] ?? 0) - (a[by] ?? 0)).slice(0, limit);

/** Returns the keys that have been read most of late, or those with the largest values. It changes no order. */
export function* topKeys(cache: Cache, query: TopQuery): Work<TopKey[]> {
  const { store, storage } = cache;
  if (query.by === 'reads') {
    return cache.hotKeys.top(query.limit).map(({ key, reads }) => {
      const slot = cache.peek(key);
      return { key, reads, bytes: slot === NONE ? undefined : storage.lengthOf(slot) };
    });
  }
  let found: TopKey[] = [];
  let least = -1;
  for (let slot = store.slots.limit - 1; slot >= 0; slot = Math.min(slot, store.slots.limit) - 1) {
    if (store.slots.isUsed(slot) && storage.lengthOf(slot) > least && cache.isLive(slot)) {
      const key = store.keyOf(slot);
      // An entry that moves down during a pause is met a second time.
      if (!found.some((other) => other.key === key)) found.push({ key, bytes: storage.lengthOf(slot) });
      if (found.length === 2 * query.limit) {
        found = highestOf(found, query);
        least = found[query.limit - 1].bytes as number;
      }
    }
    if (slot % SLOTS_PER_YIELD === 0) yield;
  }
  return highestOf(found, query);
}

/** Returns the size of the largest value that is known to be stored, without a walk over the entries. */
export function largestValueBytes(cache: Cache): number {
  const slot = cache.largest.key === '' ? NONE : cache.peek(cache.largest.key);
  cache.largest.bytes = slot === NONE ? 0 : cache.storage.lengthOf(slot);
  return cache.largest.bytes;
}
