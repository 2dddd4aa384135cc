import type { Advisor } from '../advisor/advisor.js';
import type { Disks } from '../disk/disks.js';
import type { DiskStorage } from '../disk/storage.js';
import type { PolicyName } from '../policies/catalog.js';
import { Ordering } from '../policies/ordering.js';
import type { PolicySettings, RemovalCause } from '../policies/policy.js';
import { SPARE_SHARE } from '../policies/policy.js';
import type { Attributes, OriginMetadata } from '../store/attributes.js';
import type { Heap } from '../store/heap.js';
import type { Key } from '../store/key.js';
import { Meter, NONE } from '../store/memory.js';
import type { AnyValue, Storage, Written } from '../store/storage.js';
import { MemoryStorage } from '../store/storage.js';
import { Store, type Value } from '../store/store.js';
import { mix, Random, randomSeed } from '../support/random.js';
import type { Budget, Tenant } from './budget.js';
import type { SteadyClock } from './clock.js';
import { Clock } from './clock.js';
import { Counters } from './counters.js';
import { Deadlines } from './deadlines.js';
import type { CacheSettings } from './settings.js';
import { fixedMemoryOf } from './settings.js';
import { keptSecondsOf } from './staleness.js';
import { Versions } from './versions.js';
import { couldFit } from './writes.js';

/** How many seconds past its deadline an entry still counts. A function is asked only about one that has expired. */
export type Stale = number | ((slot: number) => number);

/** An entry as a snapshot holds it. */
export interface SavedEntry {
  key: Key;
  value: Value;
  attributes: Attributes;
  version: number;
  deadline: number;
  /** Left out when the policy has changed shape since. */
  state?: number;
  /** For an entry with no state, from a storage that keeps it. */
  priority?: number;
}

/**
 * A cache by slot: a store, a policy and an expiry index, kept in step and within limits. Every method here finishes at
 * once; work over a whole cache is built from them elsewhere. A slot is good until the next write or removal.
 */
export abstract class Shelf implements Tenant {
  readonly meter: Meter;
  readonly store: Store;
  readonly storage: Storage;
  /** The storage, if it is on disk. */
  readonly disk?: DiskStorage;
  readonly ordering: Ordering;
  readonly expiry: Deadlines;
  readonly clock: Clock;
  readonly versions = new Versions();
  readonly counters = new Counters();
  /** Keys the hash function. It can change only while the cache is empty. */
  readonly secret = new Int32Array(2);
  advisor?: Advisor;
  dropped = false;
  private readonly random: Random;
  /** The entry whose write is making room: it is in the store, but not in the policy. */
  private writing = NONE;
  private fixedBytes = 0;
  /** Whether maxMemory was the last limit that it met. */
  private isShortOfMemory = false;

  constructor(
    readonly name: string,
    public settings: CacheSettings,
    protected readonly budget: Budget,
    time: SteadyClock,
    disks?: Disks,
  ) {
    const { seed } = settings;
    this.secret.set(seed === undefined ? [randomSeed(), randomSeed()] : [mix(seed + 1), mix(seed / 2 ** 32 + 2)]);
    this.random = new Random(seed ?? randomSeed());
    this.clock = new Clock(time, settings.clock === 'manual');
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
    if (settings.storage === 'disk')
      this.disk = disks?.storageFor(name, {
        store: this.store,
        epoch: () => this.versions.epoch,
        isManual: () => this.clock.manual,
        maxBytes: () => this.settings.maxBytes,
        evictOne: () => !this.dropped && this.evictOne('bytes'),
        slotOf: (key) => this.peek(key, Infinity),
        lose: (slot) => this.remove(slot, 'deleted'),
      });
    this.storage = this.disk ?? new MemoryStorage(this.store);
    const discard = (slot: number) => this.unlink(slot, 'policy');
    const sizeOf = (slot: number) => this.storage.costOf(this.store.keyLengthOf(slot), this.storage.lengthOf(slot));
    const spareBytes = () =>
      Math.min(this.settings.maxBytes, this.isShortOfMemory ? this.store.bytes : budget.maxMemory) * SPARE_SHARE;
    const host = { meter: this.meter, random: this.random, keys: this.store.index, sizeOf, spareBytes, discard };
    this.ordering = new Ordering(host, settings.policy, settings);
    budget.join(this);
    this.chargeFixed(fixedMemoryOf(settings));
  }

  /** The slot of a live entry, or NONE. It changes nothing. */
  abstract peek(key: string, stale?: Stale): number;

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

  /** Takes back an entry from an earlier process, unless it has expired or no longer fits. Entries come least valued first. */
  restore({ key, value: saved, attributes, version, deadline, state, priority = 0 }: SavedEntry): void {
    const value = this.storage.reclaim(saved, version);
    if (value === undefined || !this.isWorthKeeping(deadline, attributes.origin, this.clock.wall())) return;
    if (!couldFit(this.settings, this.budget, key.length, value.length, attributes)) return;
    const hash = key.hash(this.secret[0], this.secret[1]);
    if (this.store.find(key, hash) !== NONE) throw new Error('a key comes twice');
    const slot = this.write(NONE, key, hash, value, attributes, { version, deadline, priority });
    const { policy } = this.ordering;
    if (state !== undefined) policy.restore(slot, state);
    else if (priority > 0 && this.ordering.name === 'priority-expiry') policy.insert(slot, priority);
    else policy.adopt(slot);
    this.store.slots.compact();
  }

  remove(slot: number, cause: RemovalCause): void {
    this.unlink(slot, cause);
    // A free slot is memory too: left in place, twice the entries would go for the same room.
    this.store.slots.compact(cause === 'memory');
  }

  /** Sets a manual clock. */
  setTime(now: number): void {
    this.clock.manualNow = now;
    this.budget.noteExpiry(this);
  }

  hasExpired(now?: number): boolean {
    return this.expiry.size > 0 && this.expiry.firstRank <= (now ?? this.clock.now());
  }

  /** One eviction step: the entry that expired first, or else the policy's victim. False if there is none. */
  evictOne(limit: 'entries' | 'bytes' | 'memory'): boolean {
    this.isShortOfMemory = limit === 'memory';
    const expired = this.hasExpired();
    const slot = expired ? this.expiry.first : this.ordering.policy.victim(limit === 'entries' ? limit : 'bytes');
    if (slot !== NONE) this.remove(slot, expired ? 'expired' : limit === 'memory' ? limit : 'policy');
    return slot !== NONE;
  }

  /** Removes or sets aside one entry that has expired. False if there is none to see to. */
  reclaimOne(): boolean {
    const { due, setAside } = this.expiry;
    if (this.clock.manual || this.expiry.size === 0) return false;
    const now = this.clock.wall();
    const isSpent = ({ first, firstRank }: Heap) =>
      this.settings.origin === undefined || !this.isWorthKeeping(firstRank, this.store.attributesOf(first).origin, now);
    if (setAside.size > 0 && isSpent(setAside)) this.remove(setAside.first, 'expired');
    else if (due.firstRank > now) return false;
    else if (isSpent(due)) this.remove(due.first, 'expired');
    else this.expiry.setFirstAside();
    return true;
  }

  isLive(slot: number, stale: Stale = 0): boolean {
    const deadline = this.expiry.rankOf(slot);
    if (deadline === Infinity || this.clock.manual) return true;
    const overdueMs = this.clock.wall() - deadline;
    return overdueMs < 0 || overdueMs < (typeof stale === 'number' ? stale : stale(slot)) * 1000;
  }

  /** Seconds left, rounded up; 0 or less once expired, and undefined if it never expires. */
  ttlOf(slot: number): number | undefined {
    const deadline = this.expiry.rankOf(slot);
    return deadline === Infinity ? undefined : Math.ceil(this.clock.secondsIn(deadline - this.clock.now())) + 0;
  }

  etagOf(slot: number): string {
    return this.versions.etagOf(this.store.versionOf(slot));
  }

  /** New limits hold for writes at once; the entries over them are left for sliced work to evict. */
  applySettings(settings: CacheSettings): void {
    if (settings.seed !== undefined && settings.seed !== this.settings.seed) this.random.reseed(settings.seed);
    this.settings = settings;
    this.clock.manual = settings.clock === 'manual';
    this.chargeFixed(fixedMemoryOf(settings, this.ordering.fixedBytes));
  }

  /** Starts a change of policy, which `ordering.step` carries out. */
  changePolicy(name: PolicyName, settings: PolicySettings): void {
    this.ordering.change(name, settings);
    this.chargeFixed(fixedMemoryOf(this.settings, this.ordering.fixedBytes));
  }

  /** Frees what is left once the entries are gone. */
  close(): void {
    this.store.slots.compact();
    this.ordering.policy.free();
    this.advisor?.free();
    this.advisor = undefined;
    this.budget.leave(this);
    this.chargeFixed(0);
  }

  private chargeFixed(bytes: number): void {
    this.budget.fixedBytes += bytes - this.fixedBytes;
    this.fixedBytes = bytes;
  }

  protected isWorthKeeping(deadline: number, metadata: OriginMetadata | undefined, now: number): boolean {
    return this.clock.manual || deadline > now || deadline + keptSecondsOf(this.settings, metadata) * 1000 > now;
  }

  /**
   * Stores an entry that the policy does not hold, and evicts others until it fits. While lowered limits are
   * still being worked off, a write only has to leave things no worse than it found them.
   */
  protected write(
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
    if (budget.meter.bytes > maxMemory) budget.evictToFit(maxMemory, Infinity, this);
    const slot = this.writing;
    this.writing = NONE;
    if (deadline !== Infinity) this.setDeadline(slot, deadline);
    return slot;
  }

  protected moveDeadline(slot: number, deadline: number): void {
    const ceiling = this.budget.ceilingForWrite;
    this.expiry.remove(slot);
    if (deadline !== Infinity) this.setDeadline(slot, deadline);
    this.storage.setDeadline(slot, this.clock.storedDeadline(deadline));
    this.ordering.policy.hit(slot);
    this.budget.evictToFit(ceiling, Infinity, this);
  }

  private setDeadline(slot: number, deadline: number): void {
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
