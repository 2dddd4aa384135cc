import { Key } from '../store/key.js';
import { tagBits } from '../store/tag-index.js';
import { ENTRIES_PER_YIELD, type Work } from '../support/slices.js';
import type { Cache } from './cache.js';

// Both walks go from the top, as entries only ever move down, and spare what is written after they start.
// They return how many live entries went.

/** A removal weighs this many looks at an entry, and a large value one more for each KiB. */
const REMOVAL_WEIGHT = 16;

function* sweep(cache: Cache, limit: () => number, matchAt: (position: number) => number | undefined): Work<number> {
  const lastStamp = cache.stamps.last;
  let removed = 0;
  let weight = 0;
  for (let position = limit() - 1; position >= 0; position = Math.min(position, limit()) - 1) {
    const slot = matchAt(position);
    if (slot !== undefined && cache.store.stampOf(slot) <= lastStamp) {
      const live = cache.isLive(slot);
      weight += REMOVAL_WEIGHT + (cache.store.valueLengthOf(slot) >>> 10);
      if (live) cache.advisor?.delete(cache.store.index.hashOf(slot));
      cache.remove(slot, live ? 'deleted' : 'expired');
      if (live) removed++;
    }
    if (++weight < ENTRIES_PER_YIELD * REMOVAL_WEIGHT) continue;
    weight = 0;
    yield;
  }
  return removed;
}

/** The empty prefix takes every entry. */
export function invalidatePrefix(cache: Cache, prefix: string): Work<number> {
  const { store } = cache;
  const wanted = prefix === '' ? undefined : new Key().set(prefix);
  cache.claims.overtakePrefix(prefix);
  return sweep(
    cache,
    () => store.slots.limit,
    (slot) =>
      store.slots.isUsed(slot) && (wanted === undefined || store.keyStartsWith(slot, wanted)) ? slot : undefined,
  );
}

export function invalidateTag(cache: Cache, tag: string): Work<number> {
  const { store } = cache;
  const bits = tagBits(tag);
  cache.claims.noteTag(tag);
  return sweep(
    cache,
    () => store.tagged.size,
    (position) => {
      if (!store.tagged.mayHave(position, bits)) return undefined;
      const slot = store.tagged.slotAt(position);
      return store.attributesOf(slot).tags?.includes(tag) ? slot : undefined;
    },
  );
}
