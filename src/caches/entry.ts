import type { Attributes } from '../store/attributes.js';
import type { SharedValue } from '../store/storage.js';
import type { Cache } from './cache.js';

/** An entry holds a value and the fields of its response. A value that was loaded but not stored has no ETag. */
export interface Entry {
  value: SharedValue;
  attributes: Attributes;
  etag?: string;
  /** Seconds left. */
  ttl?: number;
}

/** A small value is copied. A large one is shared: retain it to keep it past the next change to the cache. */
export function entryAt(cache: Cache, slot: number, value = cache.storage.valueAt(slot)): Entry {
  return { value, attributes: cache.store.attributesOf(slot), etag: cache.etagOf(slot), ttl: cache.ttlOf(slot) };
}
