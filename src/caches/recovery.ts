import { randomInt } from 'node:crypto';
import type { Disks } from '../disk/disks.js';
import { encodeMetadata } from '../disk/format.js';
import type { DiskStorage } from '../disk/storage.js';
import { decodeAttributes, NO_ATTRIBUTES } from '../store/attributes.js';
import { Key } from '../store/key.js';
import { NONE } from '../store/memory.js';
import type { Log } from '../support/log.js';
import type { Cache } from './cache.js';
import type { Registry } from './registry.js';
import { wallMsOf } from './versions.js';

/** Versions go on from a little past the last one found, as a few more may have been given out before a crash. */
const VERSION_GAP = 2 ** 16;

/** Gives every disk cache the entries in its folder that no snapshot gave it. It ends the start, and may take a while. */
export function recoverDisks(registry: Registry, disks: Disks, log: Log): void {
  const names = disks.names();
  for (const name of names)
    if (registry.find(name) === undefined && registry.makesDiskCaches) registry.restore(name, {}, 'write', log);
  for (const cache of registry.caches) {
    if (cache.disk === undefined) continue;
    const started = performance.now();
    recover(cache, cache.disk);
    log.info(
      { cache: cache.name, entries: cache.store.size, ms: Math.round(performance.now() - started) },
      'disk cache opened',
    );
  }
  disks.finishRecovery(names.filter((name) => registry.find(name)?.disk === undefined));
  for (const { name } of registry.caches) disks.setAsideUnclaimed(name);
}

function recover(cache: Cache, disk: DiskStorage): void {
  const { listing } = disk;
  const { store, versions, clock } = cache;
  const isFromSnapshot = versions.last > 0;
  const setBackMs = clock.manual ? 0 : Math.max(0, wallMsOf(listing.lastVersion) - clock.calendar());
  const key = new Key();
  for (const found of listing.unseen()) {
    const { description, version } = found;
    const { metadata } = description;
    if (!key.setBytes(description.key, 0, description.key.length).isUtf8) continue;
    // A crash can come between a new file's rename and the old one's removal.
    const slot = store.find(key, key.hash(cache.secret[0], cache.secret[1]));
    if (slot !== NONE && store.versionOf(slot) > version) continue;
    if (!found.isLogged) disk.relog(found);
    if (slot !== NONE && store.versionOf(slot) === version) continue;
    if (slot !== NONE) cache.remove(slot, 'replaced');
    if (!isFromSnapshot) versions.epoch = description.epoch;
    const attributes =
      description.attributes.length === 0 ? NO_ATTRIBUTES : decodeAttributes(description.attributes.toString());
    cache.restore({
      key,
      value: encodeMetadata(metadata),
      attributes,
      version,
      deadline: metadata.deadline - setBackMs,
      priority: metadata.priority,
    });
  }
  if (listing.lastVersion > versions.last)
    versions.last = listing.lastVersion + randomInt(VERSION_GAP, 2 * VERSION_GAP);
  disk.finishRecovery();
}
