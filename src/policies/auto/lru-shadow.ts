import { HashIndex } from '../../store/hash-index.js';
import { Lists } from '../../store/lists.js';
import type { Ints, Meter } from '../../store/memory.js';
import { intsColumn, NONE } from '../../store/memory.js';
import type { Shared } from './residents.js';
import { SIZES } from './traits.js';

const LAST_USE = 0;
const SIZE_CODE = 1;
/** Each eviction moves the estimate of `lifetime` by this share. */
const SMOOTHING = 1 / 16;

/** An exact LRU cache of hashes. It shows which reads LRU would hit, and how long it would keep an unused entry. */
export class LruShadow {
  /** This is in requests, and is 0 until the first eviction. */
  lifetime = 0;
  private readonly keys: HashIndex;
  private readonly order: Lists;
  private readonly rows: Ints;
  private bytes = 0;

  constructor(
    meter: Meter,
    private readonly shared: Shared,
  ) {
    this.keys = new HashIndex(meter);
    this.order = new Lists(meter, 1);
    this.rows = intsColumn(meter);
  }

  has(hash: number): boolean {
    return this.keys.first(hash) !== NONE;
  }

  /** Makes the key the newest, and adds it if it is not here. */
  use(hash: number, sizeCode: number, capacity: number): void {
    const { bySize, now } = this.shared;
    let slot = this.keys.first(hash);
    if (slot !== NONE) this.vacate(slot);
    const left = capacity - (bySize ? SIZES[sizeCode] : 1);
    while (this.size > 0 && (bySize ? this.bytes : this.size) > left) {
      if (slot !== NONE) this.closeGap(slot);
      slot = this.order.oldest(0);
      const age = (now - this.rows.data[slot * 2 + LAST_USE]) >>> 0;
      this.lifetime = Math.max(age, this.lifetime + (age - this.lifetime) * SMOOTHING);
      this.vacate(slot);
    }
    if (slot === NONE) {
      slot = this.size;
      this.resize(slot + 1);
    }
    this.keys.add(slot, hash);
    this.order.append(0, slot);
    this.rows.data[slot * 2 + LAST_USE] = now;
    this.rows.data[slot * 2 + SIZE_CODE] = sizeCode;
    this.bytes += SIZES[sizeCode];
  }

  delete(hash: number): void {
    const slot = this.keys.first(hash);
    if (slot === NONE) return;
    this.vacate(slot);
    this.closeGap(slot);
  }

  free(): void {
    this.resize(0);
    this.order.free();
  }

  private get size(): number {
    return this.order.lengthOf(0);
  }

  private vacate(slot: number): void {
    this.bytes -= SIZES[this.rows.data[slot * 2 + SIZE_CODE]];
    this.order.remove(0, slot);
    this.keys.remove(slot);
  }

  private closeGap(slot: number): void {
    const last = this.size;
    if (slot !== last) {
      this.keys.move(last, slot);
      this.order.move(0, last, slot);
      this.rows.data.copyWithin(slot * 2, last * 2, last * 2 + 2);
    }
    this.resize(last);
  }

  private resize(slots: number): void {
    this.keys.resize(slots);
    this.order.resize(slots);
    this.rows.resize(slots * 2);
  }
}
