import { type Ints, intsColumn, type Meter, NONE } from './memory.js';

/** Anything that keeps a table indexed by slot implements this. */
export interface SlotFollower {
  /** Slots now lie below `slots`. */
  resize(slots: number): void;
  move(from: number, to: number): void;
}

const SPARE_SLOTS = 64;

/**
 * Hands out slots, the small integers that stand for entries, and keeps two words for each: the first is at least
 * 0 in a used slot. Free slots form a doubly linked list through the same words.
 *
 * When over an eighth are free, `compact` moves the highest entries down so that every column can shrink.
 * Entries only ever move down, so a walk from the top misses none.
 */
export class Slots {
  /** Every slot lies below this. */
  limit = 0;
  used = 0;
  readonly rows: Ints;
  private firstFree = NONE;

  constructor(
    meter: Meter,
    private readonly follower: SlotFollower,
  ) {
    this.rows = intsColumn(meter);
  }

  isUsed(slot: number): boolean {
    return slot < this.limit && this.rows.data[slot * 2] >= 0;
  }

  take(): number {
    let slot = this.firstFree;
    if (slot === NONE) {
      slot = this.limit;
      this.setLimit(slot + 1);
    } else {
      this.unlink(slot);
    }
    this.rows.data[slot * 2] = 0;
    this.used++;
    return slot;
  }

  free(slot: number): void {
    this.setPrevious(slot, NONE);
    this.rows.data[slot * 2 + 1] = this.firstFree;
    if (this.firstFree !== NONE) this.setPrevious(this.firstFree, slot);
    this.firstFree = slot;
    this.used--;
  }

  /** Renumbers entries. `tightly` gives free slots back now, up to two a call, rather than once an eighth are free. */
  compact(tightly = false): void {
    let spare = this.used === 0 ? 0 : (this.used >>> 3) + SPARE_SLOTS;
    if (tightly) spare = Math.min(spare, Math.max(SPARE_SLOTS, this.limit - this.used - 2));
    while (this.limit - this.used > spare) {
      const top = this.limit - 1;
      if (this.isUsed(top)) {
        const target = this.firstFree;
        this.unlink(target);
        this.rows.data.copyWithin(target * 2, top * 2, top * 2 + 2);
        this.follower.move(top, target);
      } else {
        this.unlink(top);
      }
      this.setLimit(top);
    }
  }

  private setLimit(limit: number): void {
    this.limit = limit;
    this.rows.resize(limit * 2);
    this.follower.resize(limit);
  }

  private setPrevious(slot: number, previous: number): void {
    this.rows.data[slot * 2] = -2 - previous;
  }

  private unlink(slot: number): void {
    const rows = this.rows.data;
    const previous = -2 - rows[slot * 2];
    const next = rows[slot * 2 + 1];
    if (previous === NONE) this.firstFree = next;
    else rows[previous * 2 + 1] = next;
    if (next !== NONE) this.setPrevious(next, previous);
  }
}
