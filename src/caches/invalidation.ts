import { Key } from '../store/key.js';
import type { Work } from '../support/slices.js';
import { ENTRIES_PER_YIELD } from '../support/slices.js';
import type { Cache } from './cache.js';

// Both spare what is written after they start, and return how many live entries went.

/** A removal weighs this many looks at an entry, and a large one one more for each KiB. */
const REMOVAL_WEIGHT = 16;
const WEIGHT_PER_YIELD = ENTRIES_PER_YIELD * REMOVAL_WEIGHT;

export type Invalidation = { prefix: string } | { tags: string[] };

/** The empty prefix takes every entry. Remembered 404s go by the same rule. */
export function* invalidate(cache: Cache, which: Invalidation): Work<number> {
  const sweep = (from: Cache) => ('tags' in which ? byTags(from, which.tags) : byPrefix(from, which.prefix));
  const removed = yield* sweep(cache);
  if (cache.negativeCache !== undefined) yield* sweep(cache.negativeCache);
  return removed;
}

class Sweep {
  removed = 0;
  private weight = 0;
  private readonly lastVersion: number;

  constructor(private readonly cache: Cache) {
    this.lastVersion = cache.versions.last;
  }

  /** False for an entry that is spared. */
  take(slot: number): boolean {
    const { cache } = this;
    const { store } = cache;
    if (store.versionOf(slot) > this.lastVersion) return false;
    const live = cache.isLive(slot);
    const { bytes } = store;
    const links = store.tagged.size;
    if (live) cache.advisor?.delete(store.index.hashOf(slot));
    cache.remove(slot, live ? 'deleted' : 'expired');
    this.weight += REMOVAL_WEIGHT + ((bytes - store.bytes) >>> 10) + 4 * (links - store.tagged.size);
    if (live) this.removed++;
    return true;
  }

  isDueToYield(): boolean {
    if (++this.weight < WEIGHT_PER_YIELD) return false;
    this.weight = 0;
    return true;
  }
}

/** From the top, as entries only ever move down. */
function* byPrefix(cache: Cache, prefix: string): Work<number> {
  const { store } = cache;
  const wanted = prefix === '' ? undefined : new Key().set(prefix);
  const sweep = new Sweep(cache);
  cache.pendingLoads.supersedePrefix(prefix);
  for (let slot = store.slots.limit - 1; slot >= 0; slot = Math.min(slot, store.slots.limit) - 1) {
    if (store.slots.isUsed(slot) && (wanted === undefined || store.keyStartsWith(slot, wanted))) sweep.take(slot);
    if (sweep.isDueToYield()) yield cache.storage.backlog;
  }
  return sweep.removed;
}

/** Goes round each tag's list until a whole lap has nothing to take. */
function* byTags(cache: Cache, tags: string[]): Work<number> {
  const { store } = cache;
  const sweep = new Sweep(cache);
  for (const tag of tags) cache.pendingLoads.noteTag(tag);
  for (const tag of tags) {
    const hash = store.tagged.hashOf(tag);
    for (let spared = 0; spared < store.tagged.countOf(hash); ) {
      const slot = store.tagged.rotate(hash);
      spared = store.attributesOf(slot).tags?.includes(tag) && sweep.take(slot) ? 0 : spared + 1;
      if (spared === 0 && sweep.isDueToYield()) yield cache.storage.backlog;
    }
  }
  return sweep.removed;
}
