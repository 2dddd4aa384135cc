import { Buckets } from '../store/buckets.js';
import { HashIndex } from '../store/hash-index.js';
import { NONE } from '../store/memory.js';
import { mix } from '../support/random.js';
import { CuckooFilter, EMPTY } from './cuckoo-filter.js';
import {
  isForRoom,
  type Occupancy,
  Policy,
  type PolicyHost,
  type PolicySettings,
  type RemovalCause,
} from './policy.js';

/**
 * This many relocations are enough to adopt another policy's entries without losing any, as long as the filter is not
 * full.
 */
const ADOPTION_KICKS = 200;
const CELLS_FADED = 8;

/**
 * A filter of recent accesses decides who may stay (farhadi/cuckoo_cache): a key enters at its second access,
 * and leaves with the last copy of its fingerprint. Entries lie in one bucket for each number of copies, and the
 * victim is drawn at random from the lowest.
 */
export class Cuckoo extends Policy {
  private readonly filter: CuckooFilter;
  private readonly byCopies: Buckets;
  private readonly maxCopies: number;
  /** Finds entries by a short fingerprint. A full one is the key's hash, which the host's index finds. */
  private readonly shortPrints?: HashIndex;
  private maxKicks: number;
  private hand = 0;
  override isSelective = true;

  constructor(
    private readonly host: PolicyHost,
    settings: PolicySettings,
  ) {
    super();
    this.filter = new CuckooFilter(settings, host.meter, host.random);
    this.maxCopies = 2 * settings.bucketSize;
    this.byCopies = new Buckets(host.meter);
    this.shortPrints = settings.fingerprintBits < 32 ? new HashIndex(host.meter) : undefined;
    this.maxKicks = settings.maxKicks;
  }

  override tune(settings: PolicySettings): void {
    this.maxKicks = settings.maxKicks;
  }

  resize(slots: number): void {
    this.byCopies.resize(slots);
    this.shortPrints?.resize(slots);
  }

  move(from: number, to: number): void {
    this.byCopies.move(from, to);
    this.shortPrints?.move(from, to);
  }

  override wouldAdmit(hash: number): boolean {
    return this.countCopies(hash) > 0;
  }

  override admit(hash: number): boolean {
    const seen = this.wouldAdmit(hash);
    this.record(hash, this.maxKicks);
    return seen;
  }

  /** `admit` has recorded every write. An entry that has no copy left, or comes from another policy, gets one here. */
  insert(slot: number): void {
    const hash = this.host.keys.hashOf(slot);
    let copies = this.countCopies(hash);
    if (copies === 0) {
      this.record(hash, ADOPTION_KICKS);
      copies = this.countCopies(hash);
    }
    this.byCopies.add(copies, slot);
    this.shortPrints?.add(slot, this.lookupKey(this.filter.fingerprintOf(hash), this.filter.bucketOf(hash)));
  }

  hit(slot: number): void {
    this.record(this.host.keys.hashOf(slot), this.maxKicks);
  }

  remove(slot: number, cause: RemovalCause): void {
    this.byCopies.remove(slot);
    this.shortPrints?.remove(slot);
    if (isForRoom(cause)) this.fade(this.host.keys.hashOf(slot));
  }

  override forget(hash: number): void {
    this.dropSpareCopy(this.filter.fingerprintOf(hash), this.filter.bucketOf(hash));
  }

  victim(): number {
    for (let copies = 1; copies <= this.maxCopies; copies++) {
      if (this.byCopies.sizeOf(copies) > 0) return this.byCopies.draw(copies, this.host.random);
    }
    return NONE;
  }

  override stateOf(slot: number): number {
    return this.byCopies.bucketOf(slot);
  }

  forEach(visit: (slot: number) => void): void {
    for (let copies = 1; copies < this.byCopies.count; copies++)
      for (const slot of this.byCopies.idsIn(copies)) visit(slot);
  }

  override history(): Uint8Array {
    return this.filter.bytes;
  }

  override recall(part: Uint8Array, offset: number): void {
    this.filter.load(part, offset);
  }

  occupancy(): Occupancy {
    const { filled, slots } = this.filter;
    const entriesByCopies = Array.from({ length: this.maxCopies }, (_, i) => ({
      copies: i + 1,
      entries: this.byCopies.sizeOf(i + 1),
    }));
    return { filterLoad: filled / slots, filterSlots: slots, entriesByCopies };
  }

  free(): void {
    this.byCopies.free();
    this.shortPrints?.resize(0);
    this.filter.free();
  }

  /**
   * A full cache remembers more than it can hold. So an evicted key must earn its place again, and a hand that
   * circles the filter forgets a few accesses. Without this, a loop larger than the cache churns through it.
   */
  private fade(victimHash: number): void {
    const { filter } = this;
    const victimPrint = filter.fingerprintOf(victimHash);
    const victimBucket = filter.bucketOf(victimHash);
    while (this.dropSpareCopy(victimPrint, victimBucket));
    for (let i = 0; i < CELLS_FADED; i++) {
      if (++this.hand === filter.slots) this.hand = 0;
      const fingerprint = filter.fingerprintAt(this.hand);
      if (fingerprint !== EMPTY) this.dropSpareCopy(fingerprint, filter.bucketAt(this.hand));
    }
  }

  /** Removes a copy unless an entry depends on it: one eviction takes one entry. */
  private dropSpareCopy(fingerprint: number, bucket: number): boolean {
    const index = this.shortPrints ?? this.host.keys;
    let carried = false;
    for (let slot = index.first(this.lookupKey(fingerprint, bucket)); slot !== NONE; slot = index.next(slot)) {
      const copies = this.byCopies.bucketOf(slot);
      if (copies === 1) return false;
      carried ||= copies !== NONE;
    }
    if (!this.filter.removeOne(fingerprint, bucket)) return false;
    if (carried) this.recount(fingerprint, bucket);
    return true;
  }

  private countCopies(hash: number): number {
    return this.filter.count(this.filter.fingerprintOf(hash), this.filter.bucketOf(hash));
  }

  private record(hash: number, maxKicks: number): void {
    const { filter } = this;
    const fingerprint = filter.fingerprintOf(hash);
    const bucket = filter.bucketOf(hash);
    const lost = filter.add(fingerprint, bucket, maxKicks);
    // A busy key mostly overwrites one of its own copies, which changes no count.
    if (lost === fingerprint && this.shortPrints === undefined) return;
    if (lost !== EMPTY) this.recount(lost, filter.lostBucket);
    this.recount(fingerprint, bucket);
  }

  private lookupKey(fingerprint: number, bucket: number): number {
    if (this.shortPrints === undefined) return fingerprint;
    return mix(mix(Math.min(bucket, this.filter.otherBucket(fingerprint, bucket))) + fingerprint);
  }

  /** Moves the entries that carry a fingerprint to the bucket for its copies, or discards them if none is left. */
  private recount(fingerprint: number, bucket: number): void {
    const index = this.shortPrints ?? this.host.keys;
    let next = index.first(this.lookupKey(fingerprint, bucket));
    while (next !== NONE) {
      const slot = next;
      next = index.next(slot);
      const held = this.byCopies.bucketOf(slot);
      if (held === NONE) continue;
      const copies = this.countCopies(this.host.keys.hashOf(slot));
      if (copies === 0) {
        this.host.discard(slot);
        // Removing from an index can reorder its chains.
        next = index.first(this.lookupKey(fingerprint, bucket));
      } else if (copies !== held) {
        this.byCopies.remove(slot);
        this.byCopies.add(copies, slot);
      }
    }
  }
}
