import { Key } from '../store/key.js';
import { NONE } from '../store/memory.js';
import type { KeyInfo, KeyPage } from '../support/key-page.js';
import { Problem } from '../support/problem.js';
import type { Work } from '../support/slices.js';
import type { Cache } from './cache.js';
import { hasTag, read } from './operations.js';
import { wallMsOf } from './versions.js';

export type { KeyInfo, KeyPage };

export interface KeyQuery {
  prefix: string;
  /** Lists only this exact key. */
  key?: string;
  tag?: string;
  limit: number;
  cursor?: string;
}

/** A page ends early once its tags come to this much. */
const MAX_PAGE_TAG_BYTES = 2 ** 20;
const SLOTS_PER_YIELD = 4096;
/** A level this small is sorted; a larger one is picked out of a walk over all slots. */
const SMALL_LEVEL = 4096;
const TOP = 2 ** 31;
/** This stands in a cursor in place of a level, for the walk over all slots. */
const WALK = 99;

export function writtenAt(cache: Cache, slot: number): number {
  return wallMsOf(cache.store.versionOf(slot)) / 1000;
}

/**
 * Lists a policy's levels from the top, if it has levels, and then walks the slots for any key that climbed past the
 * listing meanwhile. Without levels that walk is the whole listing. It goes down, as entries only ever move down.
 * A cursor is a level, a slot, and the mark of the moment when the listing began.
 */
export function* listKeys(cache: Cache, { prefix, key, tag, limit, cursor }: KeyQuery): Work<KeyPage> {
  const { store } = cache;
  if (key !== undefined) {
    const slot = key.startsWith(prefix) ? read(cache, key, { peek: true, ifTag: tag }) : NONE;
    return { keys: slot === NONE ? [] : [describeKey(cache, slot)], cursor: null };
  }
  cursor ??= `0-${TOP}-${cache.ordering.policy.levels()?.promotions.mark(store.size) ?? 0}`;
  const start = /^(\d{1,2})-(\d{1,10})(?:-(\d{1,10}))?$/.exec(cursor);
  if (start === null) throw new Problem('invalid_parameter', 'cursor must be the one that the previous page gave.');
  const wanted = prefix === '' ? undefined : new Key().set(prefix);
  const found = new Map<string, KeyInfo>();
  let tagBytes = 0;
  let [level, below, mark = 0] = start.slice(1).filter(Boolean).map(Number);
  while (cache.isOpen && level <= WALK) {
    const levels = cache.ordering.policy.levels();
    if (level < WALK && level >= (levels?.count ?? 0)) [level, below] = [WALK, TOP];
    const isListed = (slot: number) =>
      level < WALK
        ? levels?.levelOf(slot) === level
        : store.slots.isUsed(slot) && (levels?.promotions.mayHaveClimbed(store.index.hashOf(slot), mark) ?? true);
    const members = level < WALK ? levels?.slotsOn(level) : undefined;
    const top = Math.min(below, store.slots.limit);
    const sorted =
      members !== undefined && members.length <= SMALL_LEVEL
        ? Int32Array.from(members)
            .filter((slot) => slot < top)
            .sort()
        : undefined;
    const bottom = sorted === undefined ? Math.max(0, top - SLOTS_PER_YIELD) : 0;

    for (let i = (sorted?.length ?? top) - 1; i >= bottom; i--) {
      const slot = sorted === undefined ? i : sorted[i];
      if (!isListed(slot) || (wanted !== undefined && !store.keyStartsWith(slot, wanted))) continue;
      if (!cache.isLive(slot) || !hasTag(cache, slot, tag)) continue;
      if (found.size === limit || tagBytes > MAX_PAGE_TAG_BYTES)
        return { keys: [...found.values()], cursor: `${level}-${slot + 1}-${mark}` };
      const info = describeKey(cache, slot);
      tagBytes += info.tags?.join().length ?? 0;
      if (!found.has(info.key)) found.set(info.key, info);
    }
    [level, below] = bottom > 0 ? [level, bottom] : [level + 1, TOP];
    yield;
  }
  return { keys: [...found.values()], cursor: null };
}

function describeKey(cache: Cache, slot: number): KeyInfo {
  const { contentType, tags } = cache.store.attributesOf(slot);
  return {
    key: cache.store.keyOf(slot),
    bytes: cache.storage.lengthOf(slot),
    writtenAt: writtenAt(cache, slot),
    contentType,
    ttl: cache.ttlOf(slot),
    level: cache.ordering.policy.levels()?.levelOf(slot),
    priority: cache.ordering.policy.priorityOf(slot),
    tags: tags && [...tags],
  };
}
