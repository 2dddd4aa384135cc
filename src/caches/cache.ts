import type { Advisor } from '../advisor/advisor.js';
import type { Disks } from '../disk/disks.js';
import type { DiskStorage } from '../disk/storage.js';
import type { PolicyName } from '../policies/catalog.js';
import { Ordering } from '../policies/ordering.js';
import type { PolicySettings, RemovalCause } from '../policies/policy.js';
import { SPARE_SHARE } from '../policies/policy.js';
import type { Attributes, OriginMetadata } from '../store/attributes.js';
import type { Heap } from '../store/heap.js';
import { Key } from '../store/key.js';
import { Meter, NONE } from '../store/memory.js';
import { MemoryStorage } from '../store/memory-storage.js';
import type { AnyValue, Storage, Written } from '../store/storage.js';
import { Store } from '../store/store.js';
import { mix, Random, randomSeed } from '../support/random.js';
import type { Budget, Tenant } from './budget.js';
import type { SteadyClock } from './clock.js';
import { Clock } from './clock.js';
import { Counters } from './counters.js';
import { Deadlines } from './deadlines.js';
import { HotKeys } from './hot-keys.js';
import { MemoryShare } from './memory-share.js';
import { PendingLoads } from './pending-loads.js';
import type { CacheSettings } from './settings.js';
import { fixedMemoryOf } from './settings.js';
import { keptSecondsOf } from './staleness.js';
import { Versions } from './versions.js';

/** How many seconds past its deadline an entry still counts. A function is called only for an expired entry. */
export type Stale = number | ((slot: number) => number);

/** The key that `hash` was last called with. Every operation reuses this one buffer. */
export const currentKey = new Key();

/**
 * The core of a cache: a storage, a policy and an expiry index, which it keeps consistent and within their limits.
 * No method here waits. A slot is valid only until the next write or removal.
 */
export class Cache implements Tenant {
  /** Only an open cache takes changes. The registry moves it through these states. */
  state: 'opening' | 'open' | 'closing' | 'closed' = 'opening';
  readonly meter: Meter;
  readonly store: Store;
  readonly storage: Storage;
  /** The same storage, if it is on disk. Recovery and metrics use it, and requests never do. */
  readonly disk?: DiskStorage;
  readonly ordering: Ordering;
  readonly expiry: Deadlines;
  readonly clock: Clock;
  readonly versions = new Versions();
  readonly counters = new Counters();
  readonly hotKeys: HotKeys;
  /** The largest value that has been written since the one before it left. It may have left too. */
  largest = { key: '', bytes: 0 };
  readonly pendingLoads = new PendingLoads();
  /** The invalidations that are under way. Each removes the given entry if it is one of its targets. */
  readonly invalidations = new Set<(slot: number) => boolean>();
  /** The key of the hash function. It may change only while the cache is empty. */
  readonly secret = new Int32Array(2);
  /** The keys that the origin is known not to have. */
  negativeCache?: Cache;
  advisor?: Advisor;
  private readonly random: Random;
  /** The entry that is being written. It is in the store but not in the policy, so it cannot be evicted. */
  private writing = NONE;
  private fixedBytes = 0;
  /** Whether the last eviction was for maxMemory. */
  private isShortOfMemory = false;

  constructor(
    readonly name: string,
    public settings: CacheSettings,
    readonly budget: Budget,
    time: SteadyClock,
    disks?: Disks,
    readonly share = new MemoryShare(budget),
  ) {
    const { seed } = settings;
    this.secret.set(seed === undefined ? [randomSeed(), randomSeed()] : [mix(seed + 1), mix(seed / 2 ** 32 + 2)]);
    this.random = new Random(seed ?? randomSeed());
    this.clock = new Clock(time, settings.clock === 'manual');
    this.hotKeys = new HotKeys(() => this.clock.wall());
    this.meter = new Meter(budget.meter);
    this.expiry = new Deadlines(this.meter);
    this.store = new Store(this.meter, {
      resize: (slots) => {
        this.expiry.resize(slots);
        this.ordering.resize(slots);
      },
      move: (from, to) => {
        this.expiry.move(from, to);
        if (from === this.writing) this.writing = to;
        else this.ordering.move(from, to);
      },
    });
    if (settings.storage === 'disk') this.disk = disks?.storageFor(name, this);
    this.storage = this.disk ?? new MemoryStorage(this.store);
    const discard = (slot: number) => this.unlink(slot, 'policy');
    const sizeOf = (slot: number) => this.storage.costOf(this.store.keyLengthOf(slot), this.storage.lengthOf(slot));
    const spareBytes = () =>
      Math.min(this.settings.maxBytes, this.isShortOfMemory ? this.store.bytes : budget.maxMemory) * SPARE_SHARE;
    const host = {
      meter: this.meter,
      random: this.random,
      keys: this.store.index,
      key: currentKey,
      sizeOf,
      spareBytes,
      discard,
    };
    this.ordering = new Ordering(host, settings.policy, settings);
    share.add(this);
    this.chargeFixed(fixedMemoryOf(settings));
  }

  get isOpen(): boolean {
    return this.state === 'open';
  }

  get evictable(): number {
    return this.store.size - (this.writing === NONE ? 0 : 1);
  }

  get heldBytes(): number {
    return this.store.bytes;
  }

  get nextExpiry(): number {
    if (!this.clock.manual) return this.expiry.firstRank;
    return this.hasExpired() ? -Infinity : Infinity;
  }

  get fixedMemory(): number {
    return this.fixedBytes;
  }

  hash(key: string): number {
    return currentKey.set(key).hash(this.secret[0], this.secret[1]);
  }

  /** Returns the slot of a live entry, or NONE. It changes nothing. */
  peek(key: string, stale: Stale = 0): number {
    const slot = this.store.find(currentKey, this.hash(key));
    return slot !== NONE && this.isLive(slot, stale) ? slot : NONE;
  }

  isLive(slot: number, stale: Stale = 0): boolean {
    const deadline = this.expiry.rankOf(slot);
    if (deadline === Infinity || this.clock.manual) return true;
    const overdueMs = this.clock.wall() - deadline;
    return overdueMs < 0 || overdueMs < (typeof stale === 'number' ? stale : stale(slot)) * 1000;
  }

  /** Whether an entry with this deadline can still be served or revalidated. */
  isWorthKeeping(deadline: number, metadata: OriginMetadata | undefined, now: number): boolean {
    return this.clock.manual || deadline > now || deadline + keptSecondsOf(this.settings, metadata) * 1000 > now;
  }

  hasExpired(now?: number): boolean {
    return this.expiry.size > 0 && this.expiry.firstRank <= (now ?? this.clock.now());
  }

  /** Returns the seconds left, rounded up. That is 0 or less once the entry has expired, and undefined if it never does. */
  ttlOf(slot: number): number | undefined {
    const deadline = this.expiry.rankOf(slot);
    return deadline === Infinity ? undefined : Math.ceil(this.clock.secondsIn(deadline - this.clock.now())) + 0;
  }

  etagOf(slot: number): string {
    return this.versions.etagOf(this.store.versionOf(slot));
  }

  /**
   * Stores an entry that the policy does not hold, and evicts others until it fits. While the cache is still over a
   * limit that was lowered, a write only evicts enough to leave it no fuller than before.
   */
  write(
    existing: number,
    key: Key,
    hash: number,
    value: AnyValue,
    attributes: Attributes,
    written: Written,
    maxMemory = this.budget.ceilingForWrite,
  ): number {
    const { store, storage, settings, budget } = this;
    const { deadline } = written;
    const maxBytes = Math.max(settings.maxBytes, storage.takenBytes);
    if (existing !== NONE) this.expiry.remove(existing);
    else if (store.size >= settings.maxEntries) this.evictOne('entries');

    written.deadline = this.clock.storedDeadline(deadline);
    this.writing = storage.write(existing, key, hash, value, attributes, written);
    if (deadline !== Infinity) this.expiry.reserve(this.writing);
    while (storage.takenBytes > maxBytes && this.evictOne('bytes'));
    if (budget.meter.bytes > maxMemory) budget.evictToFit(maxMemory, Infinity, this.share);
    const slot = this.writing;
    this.writing = NONE;
    if (deadline !== Infinity) this.addDeadline(slot, deadline);
    return slot;
  }

  /** Gives an entry a new deadline, which counts as a use of it. */
  moveDeadline(slot: number, deadline: number): void {
    const ceiling = this.budget.ceilingForWrite;
    this.expiry.remove(slot);
    if (deadline !== Infinity) this.addDeadline(slot, deadline);
    this.storage.setDeadline(slot, this.clock.storedDeadline(deadline));
    this.ordering.policy.hit(slot);
    this.budget.evictToFit(ceiling, Infinity, this.share);
  }

  remove(slot: number, cause: RemovalCause): void {
    this.unlink(slot, cause);
    // A free slot takes memory too. If it were left in place, twice as many entries would be evicted.
    this.store.slots.compact(cause === 'memory');
  }

  /** Advances a manual clock. It never goes back. */
  setTime(now: number): void {
    this.clock.manualNow = Math.max(this.clock.manualNow, now);
    this.budget.noteExpiry(this);
  }

  /**
   * Evicts the entry that expired first, or else the policy's victim, and returns false if there is none. A victim
   * that `isPinned` is passed over, and goes back into the policy as if it had been rewritten.
   */
  evictOne(limit: 'entries' | 'bytes' | 'memory', isPinned?: (slot: number) => boolean): boolean {
    const { policy } = this.ordering;
    const shortage = limit === 'entries' ? limit : 'bytes';
    this.isShortOfMemory = limit === 'memory';
    const expired = this.hasExpired() && !isPinned?.(this.expiry.first);
    let slot = expired ? this.expiry.first : policy.victim(shortage);
    let pinned: [slot: number, priority: number, state: number][] | undefined;
    for (; slot !== NONE && isPinned?.(slot); slot = policy.victim(shortage)) {
      pinned ??= [];
      pinned.push([slot, policy.priorityOf(slot) ?? 0, policy.detach(slot)]);
    }
    if (slot !== NONE) this.unlink(slot, expired ? 'expired' : limit === 'memory' ? limit : 'policy');
    if (pinned) for (const [kept, priority, state] of pinned) policy.reattach(kept, state, priority);
    if (slot !== NONE) this.store.slots.compact(!expired && limit === 'memory');
    return slot !== NONE;
  }

  /** Removes one expired entry, or sets it aside if it is worth keeping. Returns false if there is nothing to do. */
  reclaimOne(): boolean {
    const { due, setAside } = this.expiry;
    if (this.clock.manual || this.expiry.size === 0) return false;
    const now = this.clock.wall();
    const isUseless = ({ first, firstRank }: Heap) =>
      this.settings.origin === undefined || !this.isWorthKeeping(firstRank, this.store.attributesOf(first).origin, now);
    if (setAside.size > 0 && isUseless(setAside)) this.remove(setAside.first, 'expired');
    else if (due.firstRank > now) return false;
    else if (isUseless(due)) this.remove(due.first, 'expired');
    else this.expiry.setFirstAside();
    return true;
  }

  /** New limits apply to writes at once. The caller evicts the entries that are over them. */
  applySettings(settings: CacheSettings): void {
    if (settings.seed !== undefined && settings.seed !== this.settings.seed) this.random.reseed(settings.seed);
    // Loads and leases that began under another origin must not store their values.
    if (settings.origin !== this.settings.origin) this.pendingLoads.supersedeAll();
    this.settings = settings;
    this.clock.manual = settings.clock === 'manual';
    this.chargeFixed(fixedMemoryOf(settings, this.ordering.fixedBytes));
  }

  /** Starts a change of policy, which `ordering.step` carries out. */
  changePolicy(name: PolicyName, settings: PolicySettings): void {
    this.ordering.change(name, settings, this.budget.maxUncountedBytes);
    this.chargeFixed(fixedMemoryOf(this.settings, this.ordering.fixedBytes));
  }

  /** Frees the memory that is left once the entries are gone. */
  close(): void {
    this.state = 'closed';
    this.negativeCache?.close();
    this.store.slots.compact();
    this.ordering.policy.free();
    this.advisor?.free();
    this.advisor = undefined;
    this.share.remove(this);
    this.chargeFixed(0);
  }

  private chargeFixed(bytes: number): void {
    this.budget.fixedBytes += bytes - this.fixedBytes;
    this.fixedBytes = bytes;
  }

  private addDeadline(slot: number, deadline: number): void {
    this.expiry.add(slot, deadline);
    this.budget.noteExpiry(this);
  }

  private unlink(slot: number, cause: RemovalCause): void {
    if (cause === 'expired') this.advisor?.delete(this.store.index.hashOf(slot));
    this.ordering.policy.remove(slot, cause);
    this.expiry.remove(slot);
    this.storage.remove(slot);
    this.counters.removals[cause]++;
  }
}
