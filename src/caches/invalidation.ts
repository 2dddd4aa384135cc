import { Key } from '../store/key.js';
import type { Work } from '../support/slices.js';
import { ENTRIES_PER_YIELD, inSlices } from '../support/slices.js';
import type { Cache } from './cache.js';

/** A removal takes about as long as looking at this many entries, and a large one takes one more for each KiB. */
const REMOVAL_WEIGHT = 16;
const WEIGHT_PER_YIELD = ENTRIES_PER_YIELD * REMOVAL_WEIGHT;

/** The empty prefix matches every entry. */
export type Invalidation = { prefix: string } | { tags: string[] } | { matches(key: string): boolean };

/** Removes the matching entries that were written before it began, and returns how many of them were live. */
export function* invalidate(cache: Cache, which: Invalidation): Work<number> {
  const sweep = new Sweep(cache, which);
  const removeIfTarget = (slot: number) => sweep.removeIfTarget(slot);
  cache.invalidations.add(removeIfTarget);
  try {
    yield* 'tags' in which
      ? sweep.overTags(which.tags)
      : sweep.overSlots('matches' in which ? which.matches : (key) => key.startsWith(which.prefix));
  } finally {
    cache.invalidations.delete(removeIfTarget);
  }
  if (cache.negativeCache !== undefined) yield* invalidate(cache.negativeCache, which);
  return sweep.removed;
}

/** Runs an invalidation, and resolves once it would outlast a crash. */
export async function invalidateDurably(cache: Cache, which: Invalidation): Promise<number> {
  const removed = await inSlices(invalidate(cache, which));
  await cache.storage.settled();
  return removed;
}

class Sweep {
  removed = 0;
  private weight = 0;
  private readonly lastVersion: number;
  private readonly matches: (slot: number) => boolean;

  constructor(
    private readonly cache: Cache,
    which: Invalidation,
  ) {
    const { store } = cache;
    this.lastVersion = cache.versions.last;
    if ('tags' in which) {
      const wanted = new Set(which.tags);
      this.matches = (slot) => store.attributesOf(slot).tags?.some((tag) => wanted.has(tag)) ?? false;
    } else if ('matches' in which) {
      this.matches = (slot) => which.matches(store.keyOf(slot));
    } else {
      const prefix = which.prefix === '' ? undefined : new Key().set(which.prefix);
      this.matches = (slot) => prefix === undefined || store.keyStartsWith(slot, prefix);
    }
  }

  removeIfTarget(slot: number): boolean {
    const { cache } = this;
    const { store } = cache;
    if (!this.matches(slot) || store.versionOf(slot) > this.lastVersion) return false;
    const live = cache.isLive(slot);
    const { bytes } = store;
    const links = store.tagged.size;
    if (live) cache.advisor?.delete(store.index.hashOf(slot));
    cache.remove(slot, live ? 'deleted' : 'expired');
    this.weight += REMOVAL_WEIGHT + ((bytes - store.bytes) >>> 10) + 4 * (links - store.tagged.size);
    if (live) this.removed++;
    if (live) cache.counters.invalidated++;
    return true;
  }

  /** Walks down from the highest slot, since entries only ever move down. */
  *overSlots(matchesKey: (key: string) => boolean): Work {
    const { store, storage, pendingLoads } = this.cache;
    pendingLoads.supersedeAll(matchesKey);
    for (let slot = store.slots.limit - 1; slot >= 0; slot = Math.min(slot, store.slots.limit) - 1) {
      if (store.slots.isUsed(slot)) this.removeIfTarget(slot);
      if (this.isDueToYield()) yield storage.backlog;
    }
  }

  /** Goes round each tag's list until a whole lap removes nothing. */
  *overTags(tags: string[]): Work {
    const { store, storage, pendingLoads } = this.cache;
    for (const tag of tags) pendingLoads.noteTag(tag);
    for (const tag of tags) {
      const hash = store.tagged.hashOf(tag);
      for (let spared = 0; spared < store.tagged.countOf(hash); ) {
        spared = this.removeIfTarget(store.tagged.rotate(hash)) ? 0 : spared + 1;
        if (spared === 0 && this.isDueToYield()) yield storage.backlog;
      }
    }
  }

  private isDueToYield(): boolean {
    if (++this.weight < WEIGHT_PER_YIELD) return false;
    this.weight = 0;
    return true;
  }
}
