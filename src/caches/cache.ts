import type { Attributes } from '../store/attributes.js';
import { encodeAttributes, NO_ATTRIBUTES } from '../store/attributes.js';
import { Key } from '../store/key.js';
import { NONE } from '../store/memory.js';
import type { AnyValue } from '../store/storage.js';
import { retain } from '../store/storage.js';
import { Problem } from '../support/problem.js';
import type { Conditions } from './conditions.js';
import { checkConditions } from './conditions.js';
import { PendingLoads } from './pending-loads.js';
import { resolveSettings } from './settings.js';
import type { Stale } from './shelf.js';
import { Shelf } from './shelf.js';
import type { WriteOptions, WriteOutcome } from './writes.js';
import { checkTouch, checkWrite } from './writes.js';

const keyInHand = new Key();
const MAX_NEGATIVE_ENTRIES = 100_000;

/** A cache by key: the operations on entries, each written once for every way in. */
export class Cache extends Shelf {
  readonly pendingLoads = new PendingLoads();
  /** The keys that its origin is known not to have, as a cache of their own. */
  negativeCache?: Cache;

  /** The slot of a live entry, or NONE. It counts as a hit or a miss, and tells the policy. */
  read(key: string, stale: Stale = 0): number {
    const hash = this.hash(key);
    const slot = this.findLive(hash, stale);
    if (slot === NONE) {
      this.counters.misses++;
      this.ordering.policy.miss(hash);
    } else {
      this.counters.hits++;
      this.ordering.policy.hit(slot);
    }
    this.advisor?.read(hash, slot !== NONE);
    return slot;
  }

  /** As `read`, but it changes nothing. */
  peek(key: string, stale: Stale = 0): number {
    return this.findLive(this.hash(key), stale);
  }

  put(key: string, value: AnyValue, options: WriteOptions = NO_ATTRIBUTES): WriteOutcome {
    if (!this.storage.accepts(value))
      throw new Problem('settings_conflict', 'The cache changed its storage meanwhile. Send the value again.');
    checkWrite(this.settings, this.budget, key, value.length, options);
    const hash = this.hash(key);
    const slot = this.findForChange(key, hash, options);
    const wallNow = this.clock.wall();
    const inPlace = options.inPlace === true && slot !== NONE;
    const deadline = inPlace ? this.expiry.rankOf(slot) : this.deadlineFor(options, wallNow);
    // A caller's past expiry is a delete. What an origin sends stale may still be of use.
    const isPast = deadline <= wallNow && !this.clock.manual;
    if (isPast && (options.expiry !== undefined || !this.isWorthKeeping(deadline, options.origin, wallNow))) {
      if (slot !== NONE) this.remove(slot, 'deleted');
      return 'expired';
    }

    const { policy } = this.ordering;
    const priority = (inPlace ? policy.priorityOf(slot) : options.priority) ?? 0;
    const state = slot === NONE ? 0 : policy.detach(slot);
    // Read first: what the policy allocates for this write is the write's to make room for.
    const ceiling = this.budget.ceilingForWrite;
    const admitted = policy.admit(hash, this.storage.costOf(keyInHand.length, value.length));
    this.advisor?.write(hash);
    if (slot === NONE && !admitted && options.admit !== 'always') {
      this.counters.rejections++;
      return 'admission';
    }
    const written = this.write(
      slot,
      keyInHand,
      hash,
      value,
      options,
      { version: this.versions.next(wallNow), deadline, priority },
      ceiling,
    );
    if (slot === NONE) policy.insert(written, priority);
    else policy.reattach(written, state, priority);
    this.store.slots.compact();
    return slot === NONE ? 'stored' : 'replaced';
  }

  /** Sets a live entry's deadline, which counts as a use of it. False if there is none. */
  touch(key: string, options: WriteOptions): boolean {
    checkTouch(this.settings, options);
    const slot = this.peek(key);
    if (slot === NONE) return false;
    checkConditions(options, this.etagOf(slot));
    const wallNow = this.clock.wall();
    const deadline = this.deadlineFor(options, wallNow);
    if (deadline <= wallNow && !this.clock.manual) return this.delete(key);
    this.moveDeadline(slot, deadline);
    return true;
  }

  /** Gives an entry that its origin has confirmed a new life and what the origin now says of it. The ETag stays. */
  renew(key: string, attributes: Attributes, ttl: number): void {
    const {
      store,
      ordering: { policy },
    } = this;
    const hash = this.hash(key);
    const slot = store.find(keyInHand, hash);
    const deadline = this.deadlineFor({ ttl }, this.clock.wall());
    if (encodeAttributes(attributes).equals(encodeAttributes(store.attributesOf(slot)))) {
      this.moveDeadline(slot, deadline);
      return;
    }
    const value = this.storage.valueAt(slot);
    const release = retain(value);
    const priority = policy.priorityOf(slot) ?? 0;
    const state = policy.detach(slot);
    policy.reattach(
      this.write(slot, keyInHand, hash, value, attributes, { version: store.versionOf(slot), deadline, priority }),
      state,
      priority,
    );
    release();
  }

  /** Remembers for `notFoundTtl` that the origin has no such key. */
  rememberNotFound(key: string, tags: readonly string[] | undefined): void {
    const settings = resolveSettings({ policy: 'heaped', maxEntries: MAX_NEGATIVE_ENTRIES }, {}, this.budget.maxMemory);
    this.negativeCache ??= new Cache(this.name, settings, this.budget, this.clock.steady);
    this.negativeCache.put(key, new Uint8Array(0), { tags, ttl: this.settings.notFoundTtl });
  }

  /** Whether a key is stored, yet without this tag. */
  lacksTag(key: string, tag: string | undefined): boolean {
    const slot = tag === undefined ? NONE : this.peek(key, Infinity);
    return slot !== NONE && !this.store.attributesOf(slot).tags?.includes(tag as string);
  }

  delete(key: string, conditions: Conditions = {}): boolean {
    if (this.lacksTag(key, conditions.ifTag)) return false;
    const hash = this.hash(key);
    const slot = this.findForChange(key, hash, conditions);
    if (slot !== NONE) this.remove(slot, 'deleted');
    this.ordering.policy.forget(hash);
    this.advisor?.delete(hash);
    return slot !== NONE;
  }

  /** The memory that a write will add, if it is sure to be stored, so that its room can be made ahead of it. */
  sureGrowth(key: string, length: number, { ifMatch, ifNoneMatch, expiry, admit }: WriteOptions): number {
    const slot = this.peek(key, Infinity);
    if ((ifMatch ?? expiry ?? this.disk) !== undefined) return 0;
    if (slot !== NONE) return ifNoneMatch === undefined ? length - this.store.valueLengthOf(slot) : 0;
    return this.ordering.name === 'cuckoo' && admit === undefined ? 0 : length;
  }

  /** Undefined if the key has no live entry. */
  etagFor(key: string): string | undefined {
    const slot = this.peek(key);
    return slot === NONE ? undefined : this.etagOf(slot);
  }

  override reclaimOne(): boolean {
    return super.reclaimOne() || (this.negativeCache?.reclaimOne() ?? false);
  }

  override close(): void {
    this.negativeCache?.close();
    super.close();
  }

  private hash(key: string): number {
    return keyInHand.set(key).hash(this.secret[0], this.secret[1]);
  }

  private findLive(hash: number, stale: Stale): number {
    const slot = this.store.find(keyInHand, hash);
    return slot !== NONE && this.isLive(slot, stale) ? slot : NONE;
  }

  /** The live entry that a write or delete acts on, once its conditions are met. An expired one is cleared away. */
  private findForChange(key: string, hash: number, conditions: Conditions): number {
    const slot = this.store.find(keyInHand, hash);
    const live = slot !== NONE && this.isLive(slot);
    if (conditions.ifMatch !== undefined || conditions.ifNoneMatch !== undefined) {
      checkConditions(conditions, live ? this.etagOf(slot) : undefined);
    }
    this.pendingLoads.supersede(key);
    this.negativeCache?.delete(key);
    if (slot !== NONE && !live) this.remove(slot, 'expired');
    return live ? slot : NONE;
  }

  private deadlineFor({ expiry, ttl = this.settings.ttl }: WriteOptions, wallNow: number): number {
    const { clock } = this;
    if (expiry !== undefined) return clock.ticksAt(expiry);
    if (ttl === 'never' || ttl === Infinity) return Infinity;
    return (clock.manual ? clock.manualNow : wallNow) + clock.ticksIn(ttl);
  }
}
