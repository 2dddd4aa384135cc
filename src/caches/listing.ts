import { Key } from '../store/key.js';
import { NONE } from '../store/memory.js';
import { Problem } from '../support/problem.js';
import type { Work } from '../support/slices.js';
import type { Cache } from './cache.js';
import { wallMsOf } from './versions.js';

export interface KeyInfo {
  key: string;
  bytes: number;
  writtenAt: number;
  contentType?: string;
  ttl?: number;
  level?: number;
  priority?: number;
  tags?: readonly string[];
}

export interface KeyPage {
  keys: KeyInfo[];
  cursor: string | null;
}

export interface KeyQuery {
  prefix: string;
  /** Only this very key. */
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

export function writtenAt(cache: Cache, slot: number): number {
  return wallMsOf(cache.store.versionOf(slot)) / 1000;
}

/**
 * Lists level by level where the policy has levels, and within one from the highest slot down. A cursor is a level
 * and a slot. Entries move only to lower slots, and untouched ones only to lower levels, so none is missed.
 */
export function* listKeys(cache: Cache, { prefix, key, tag, limit, cursor = `0-${TOP}` }: KeyQuery): Work<KeyPage> {
  if (key !== undefined) {
    const slot = key.startsWith(prefix) && !cache.lacksTag(key, tag) ? cache.peek(key) : NONE;
    return {
      keys: slot === NONE ? [] : [describeKey(cache, slot, cache.ordering.policy.levels()?.levelOf(slot))],
      cursor: null,
    };
  }
  const start = /^(\d{1,2})-(\d{1,10})$/.exec(cursor);
  if (start === null) throw new Problem('invalid_parameter', 'cursor must be the one that the previous page gave.');
  const { store } = cache;
  const wanted = prefix === '' ? undefined : new Key().set(prefix);
  const found = new Map<string, KeyInfo>();
  let tagBytes = 0;
  let level = Number(start[1]);
  let below = Number(start[2]);
  while (!cache.dropped) {
    const levels = cache.ordering.policy.levels();
    if (levels === undefined && level > 0) [level, below] = [0, TOP];
    if (level >= (levels?.count ?? 1)) break;
    const members = levels?.slotsOn(level);
    const small = members !== undefined && members.length <= SMALL_LEVEL;
    const top = Math.min(below, store.slots.limit);
    const bottom = small ? 0 : Math.max(0, top - SLOTS_PER_YIELD);
    const sorted = small
      ? Int32Array.from(members)
          .filter((slot) => slot < top)
          .sort()
      : undefined;

    for (let i = (sorted?.length ?? top) - 1; i >= bottom; i--) {
      const slot = sorted === undefined ? i : sorted[i];
      if (levels === undefined ? !store.slots.isUsed(slot) : levels.levelOf(slot) !== level) continue;
      if ((wanted !== undefined && !store.keyStartsWith(slot, wanted)) || !cache.isLive(slot)) continue;
      if (tag !== undefined && !store.attributesOf(slot).tags?.includes(tag)) continue;
      if (found.size === limit || tagBytes > MAX_PAGE_TAG_BYTES)
        return { keys: [...found.values()], cursor: `${level}-${slot + 1}` };
      const info = describeKey(cache, slot, levels && level);
      tagBytes += info.tags?.join().length ?? 0;
      if (!found.has(info.key)) found.set(info.key, info);
    }
    [level, below] = bottom > 0 ? [level, bottom] : [level + 1, TOP];
    if (levels === undefined && bottom === 0) break;
    yield;
  }
  return { keys: [...found.values()], cursor: null };
}

function describeKey(cache: Cache, slot: number, level: number | undefined): KeyInfo {
  const { contentType, tags } = cache.store.attributesOf(slot);
  return {
    key: cache.store.keyOf(slot),
    bytes: cache.storage.lengthOf(slot),
    writtenAt: writtenAt(cache, slot),
    contentType,
    ttl: cache.ttlOf(slot),
    level,
    priority: cache.ordering.policy.priorityOf(slot),
    tags: tags && [...tags],
  };
}
