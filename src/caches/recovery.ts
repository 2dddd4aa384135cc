import { randomInt } from 'node:crypto';
import { encodeMetadata } from '../disk/format.js';
import { encodeRecord } from '../disk/index-log.js';
import type { Attributes } from '../store/attributes.js';
import { decodeAttributes, NO_ATTRIBUTES } from '../store/attributes.js';
import { Key } from '../store/key.js';
import { NONE } from '../store/memory.js';
import type { Value } from '../store/store.js';
import type { Work } from '../support/slices.js';
import { ENTRIES_PER_YIELD } from '../support/slices.js';
import type { Cache } from './cache.js';
import { wallMsOf } from './versions.js';
import { couldFit } from './writes.js';

/** Versions continue from a little past the last one found, since a few more may have been used before a crash. */
const VERSION_GAP = 2 ** 16;

/** An entry as a snapshot or a file holds it. */
export interface SavedEntry {
  key: Key;
  value: Value;
  attributes: Attributes;
  version: number;
  deadline: number;
  /** The policy's state for the entry. It is left out if the policy has changed its shape since. */
  state?: number;
  priority?: number;
}

/** Takes back an entry, unless it has expired or no longer fits. The least valued entries must come first. */
export function restoreEntry(cache: Cache, saved: SavedEntry): void {
  const { key, attributes, version, deadline, state, priority = 0 } = saved;
  const value = cache.storage.reclaim(saved.value, version);
  if (value === undefined || !cache.isWorthKeeping(deadline, attributes.origin, cache.clock.wall())) return;
  if (!couldFit(cache.settings, cache.budget, key.length, value.length, attributes)) return;
  const hash = key.hash(cache.secret[0], cache.secret[1]);
  if (cache.store.find(key, hash) !== NONE) throw new Error('a key comes twice');
  const slot = cache.write(NONE, key, hash, value, attributes, { version, deadline, priority });
  const { policy } = cache.ordering;
  if (state !== undefined) policy.restore(slot, state);
  else if (priority > 0 && cache.ordering.name === 'priority-expiry') policy.insert(slot, priority);
  else policy.adopt(slot);
  cache.store.slots.compact();
}

/** Gives a disk cache the entries in its folder that no snapshot has given it. */
export function* recover(cache: Cache): Work {
  const { store, versions, clock, disk } = cache;
  if (disk === undefined) return;
  const listing = disk.beginRecovery();
  const isFromSnapshot = versions.last > 0;
  const setBackMs = clock.manual ? 0 : Math.max(0, wallMsOf(listing.lastVersion) - clock.calendar());
  const key = new Key();
  let files = 0;
  for (const found of listing.unseen()) {
    if (++files % ENTRIES_PER_YIELD === 0) yield;
    const { description, version } = found;
    const { metadata } = description;
    if (!key.setBytes(description.key, 0, description.key.length).isUtf8) continue;
    // A crash can come between the rename of a new file and the removal of the old one.
    const slot = store.find(key, key.hash(cache.secret[0], cache.secret[1]));
    if (slot !== NONE && store.versionOf(slot) > version) continue;
    if (!found.isLogged) disk.log.add(encodeRecord(version, description));
    if (slot !== NONE && store.versionOf(slot) === version) continue;
    if (slot !== NONE) cache.remove(slot, 'replaced');
    if (!isFromSnapshot) versions.epoch = description.epoch;
    const attributes =
      description.attributes.length === 0 ? NO_ATTRIBUTES : decodeAttributes(description.attributes.toString());
    const deadline = metadata.deadline - setBackMs;
    restoreEntry(cache, {
      key,
      value: encodeMetadata(metadata),
      attributes,
      version,
      deadline,
      priority: metadata.priority,
    });
  }
  if (listing.lastVersion > versions.last)
    versions.last = listing.lastVersion + randomInt(VERSION_GAP, 2 * VERSION_GAP);
  disk.finishRecovery();
}
