import type { Attributes } from '../store/attributes.js';
import { encodeAttributes, NO_ATTRIBUTES } from '../store/attributes.js';
import { NONE } from '../store/memory.js';
import type { AnyValue } from '../store/storage.js';
import { retain } from '../store/storage.js';
import { Problem } from '../support/problem.js';
import type { Cache, Stale } from './cache.js';
import { currentKey } from './cache.js';
import type { Conditions } from './conditions.js';
import { checkConditions } from './conditions.js';
import type { WriteOptions, WriteOutcome } from './writes.js';
import { checkTouch, checkWrite } from './writes.js';

// The operations on entries. Each is written once, runs without a wait, and changes nothing if it throws.

export interface ReadOptions extends Conditions {
  /** The read changes no order and no counter, and loads nothing. */
  peek?: boolean;
}

/** Returns the slot of a live entry, or NONE. Unless it is a peek, it counts as one hit or one miss. */
export function read(cache: Cache, key: string, options?: ReadOptions, stale: Stale = 0): number {
  const hash = cache.hash(key);
  const found = cache.store.find(currentKey, hash);
  const isHit = found !== NONE && cache.isLive(found, stale) && hasTag(cache, found, options?.ifTag);
  if (options?.peek) return isHit ? found : NONE;
  cache.hotKeys.noteRead(key);
  if (isHit) {
    cache.counters.hits++;
    use(cache, found);
  } else {
    cache.counters.misses++;
    cache.ordering.policy.miss(hash);
  }
  cache.advisor?.read(hash, isHit);
  return isHit ? found : NONE;
}

/** Records a use of an entry. The policy may discard another entry in response, but no slot moves. */
export function use(cache: Cache, slot: number): void {
  const { policy } = cache.ordering;
  if (policy.readIsUse) cache.storage.noteUse(slot);
  policy.hit(slot);
}

export function hasTag(cache: Cache, slot: number, tag: string | undefined): boolean {
  return tag === undefined || (cache.store.attributesOf(slot).tags?.includes(tag) ?? false);
}

export function put(cache: Cache, key: string, value: AnyValue, options: WriteOptions = NO_ATTRIBUTES): WriteOutcome {
  checkWrite(cache.settings, cache.budget, key, value.length, options);
  const hash = cache.hash(key);
  const slot = beginChange(cache, key, hash, options);
  const wallNow = cache.clock.wall();
  const inPlace = options.inPlace === true && slot !== NONE;
  const deadline = inPlace ? cache.expiry.rankOf(slot) : deadlineFor(cache, options, wallNow);
  // A caller's expiry in the past deletes the entry. A value that an origin sends already stale may still be of use.
  const isPast = deadline <= wallNow && !cache.clock.manual;
  if (isPast && (options.expiry !== undefined || !cache.isWorthKeeping(deadline, options.origin, wallNow))) {
    if (slot !== NONE) cache.remove(slot, 'deleted');
    return 'expired';
  }

  const { policy } = cache.ordering;
  const priority = (inPlace ? policy.priorityOf(slot) : options.priority) ?? 0;
  if (inPlace && policy.readIsUse) policy.hit(slot);
  const state = slot === NONE ? 0 : policy.detach(slot);
  // The ceiling is read first, so that this write also evicts for whatever the policy allocates for it.
  const ceiling = cache.budget.ceilingForWrite;
  const isAdmitted = offer(cache, hash, value.length);
  if (slot === NONE && !isAdmitted && options.admit !== 'always') {
    cache.counters.rejections++;
    return 'admission';
  }
  const written = { version: cache.versions.next(wallNow), deadline, priority };
  const target = cache.write(slot, currentKey, hash, value, options, written, ceiling);
  if (slot === NONE) policy.insert(target, priority);
  else policy.reattach(target, state, priority);
  cache.store.slots.compact();
  if (value.length > cache.largest.bytes) cache.largest = { key: currentKey.toString(), bytes: value.length };
  return slot === NONE ? 'stored' : 'replaced';
}

/** Records a write that the policy declined before its value arrived. The policy will know the key the next time. */
export function decline(cache: Cache, key: string, length: number): void {
  const hash = cache.hash(key);
  beginChange(cache, key, hash, NO_ATTRIBUTES as Conditions);
  offer(cache, hash, length);
  cache.counters.rejections++;
}

export const COUNTER_TYPE = 'text/plain';

/** Returns the attributes that a counter has after an increment. A stored counter keeps its own. */
export function counterOptions(cache: Cache | undefined, key: string, options: WriteOptions): WriteOptions {
  const slot = cache?.peek(key) ?? NONE;
  const kept =
    cache === undefined || slot === NONE
      ? { contentType: COUNTER_TYPE }
      : { tags: undefined, ...cache.store.attributesOf(slot), origin: undefined };
  return { ...options, ...kept, admit: 'always', inPlace: true };
}

/** Returns what a counter would hold after an increment, or throws if the increment would be refused. */
export function countAfter(cache: Cache, key: string, by: number): number {
  const slot = peekForChange(cache, key);
  if (slot === NONE) return by;
  const stored = cache.storage.counterAt(slot);
  if (!/^-?\d+$/.test(stored))
    throw new Problem('not_a_counter', 'The value is not a decimal integer, so nothing can be added to it.');
  const total = Number(BigInt(stored) + BigInt(by));
  if (Number.isSafeInteger(total)) return total;
  throw new Problem('counter_overflow', `${stored} + ${by} is beyond ±(2^53 − 1). The counter is unchanged.`);
}

/** Adds to a counter, and returns the new count. `staged` is the placeholder that its storage prepared, if any. */
export function increment(cache: Cache, key: string, by: number, options: WriteOptions, staged?: AnyValue): number {
  const count = countAfter(cache, key, by);
  put(cache, key, cache.storage.withCounter(staged, Buffer.from(`${count}`)), counterOptions(cache, key, options));
  return count;
}

/** Sets a live entry's deadline. Returns false if there is no such entry. */
export function touch(cache: Cache, key: string, options: WriteOptions): boolean {
  checkTouch(cache.settings, options);
  const slot = peekForChange(cache, key);
  if (slot === NONE) return false;
  checkConditions(options, cache.etagOf(slot));
  const wallNow = cache.clock.wall();
  const deadline = deadlineFor(cache, options, wallNow);
  if (deadline <= wallNow && !cache.clock.manual) return remove(cache, key);
  cache.moveDeadline(slot, deadline);
  return true;
}

/** Deletes an entry. Returns false if there was no live one. */
export function remove(cache: Cache, key: string, conditions: Conditions = {}): boolean {
  const stored = conditions.ifTag === undefined ? NONE : cache.peek(key, Infinity);
  if (stored !== NONE && !hasTag(cache, stored, conditions.ifTag)) return false;
  const hash = cache.hash(key);
  const slot = beginChange(cache, key, hash, conditions);
  if (slot !== NONE) cache.remove(slot, 'deleted');
  cache.ordering.policy.forget(hash);
  cache.advisor?.delete(hash);
  return slot !== NONE;
}

/** Gives a stored entry the lifetime and the attributes with which its origin has confirmed it. The ETag stays. */
export function renew(cache: Cache, key: string, attributes: Attributes, ttl: number): void {
  const { store } = cache;
  const { policy } = cache.ordering;
  const hash = cache.hash(key);
  const slot = store.find(currentKey, hash);
  const deadline = deadlineFor(cache, { ttl }, cache.clock.wall());
  if (encodeAttributes(attributes).equals(encodeAttributes(store.attributesOf(slot)))) {
    cache.moveDeadline(slot, deadline);
    return;
  }
  const value = cache.storage.valueAt(slot);
  const release = retain(value);
  const written = { version: store.versionOf(slot), deadline, priority: policy.priorityOf(slot) ?? 0 };
  const state = policy.detach(slot);
  policy.reattach(cache.write(slot, currentKey, hash, value, attributes, written), state, written.priority);
  release();
}

/** Returns the slot of the live entry that a change would build on, or NONE. */
export function peekForChange(cache: Cache, key: string, stale: Stale = 0): number {
  const slot = cache.peek(key, stale);
  return slot === NONE || wasInvalidated(cache, slot) ? NONE : slot;
}

/** Lets an invalidation that is under way remove an entry now. A change would give it a version that is spared. */
function wasInvalidated(cache: Cache, slot: number): boolean {
  if (cache.invalidations.size === 0) return false;
  for (const removeIfTarget of cache.invalidations) if (removeIfTarget(slot)) return true;
  return false;
}

/** Checks the conditions of a write or a delete of `currentKey`, and returns the live entry that it acts on. */
function beginChange(cache: Cache, key: string, hash: number, conditions: Conditions): number {
  let slot = cache.store.find(currentKey, hash);
  if (slot !== NONE && wasInvalidated(cache, slot)) slot = NONE;
  const isLive = slot !== NONE && cache.isLive(slot);
  if (conditions.ifMatch !== undefined || conditions.ifNoneMatch !== undefined)
    checkConditions(conditions, isLive ? cache.etagOf(slot) : undefined);
  cache.pendingLoads.supersede(key);
  if (cache.negativeCache !== undefined) remove(cache.negativeCache, key);
  if (slot !== NONE && !isLive) cache.remove(slot, 'expired');
  return isLive ? slot : NONE;
}

/** Tells the policy and the advisor of a write of `currentKey`, and returns whether the policy admits a new entry. */
function offer(cache: Cache, hash: number, length: number): boolean {
  cache.advisor?.write(hash);
  return cache.ordering.policy.admit(hash, cache.storage.costOf(currentKey.length, length));
}

function deadlineFor(
  { clock, settings }: Cache,
  { expiry, ttl = settings.ttl }: WriteOptions,
  wallNow: number,
): number {
  if (expiry !== undefined) return clock.ticksAt(expiry instanceof Date ? expiry.getTime() / 1000 : expiry);
  if (ttl === 'never' || ttl === Infinity) return Infinity;
  return (clock.manual ? clock.manualNow : wallNow) + clock.ticksIn(ttl);
}
