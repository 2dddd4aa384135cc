import type { Ints, Meter } from '../../store/memory.js';
import { intsColumn, NONE } from '../../store/memory.js';

const RECORDS_PER_ENTRY = 4;

/**
 * The newcomers that have yet to prove themselves, the oldest first. They are noted by hash and time, so a slot can
 * move, and one whose trial has ended is passed over when its turn comes.
 */
export class Trial {
  /** Those still on trial. Their owner counts down as each ends. */
  size = 0;
  private readonly records: Ints;
  private start = 0;

  /** `find` gives the slot of one that is still on trial, or NONE. */
  constructor(
    meter: Meter,
    private readonly find: (hash: number, since: number) => number,
  ) {
    this.records = intsColumn(meter);
  }

  /** Whether too many are on trial, or the notes of ended trials have piled up behind the oldest. */
  isOver(limit: number): boolean {
    if (this.size > limit) return true;
    const isCrowded = () => (this.records.length - this.start) / 2 > RECORDS_PER_ENTRY * limit;
    return isCrowded() && this.oldest() !== NONE && isCrowded();
  }

  add(hash: number, since: number): void {
    const { records } = this;
    this.size++;
    if (this.start > 64 && this.start * 2 > records.length) {
      records.data.copyWithin(0, this.start, records.length);
      records.resize(records.length - this.start);
      this.start = 0;
    }
    records.resize(records.length + 2);
    records.data[records.length - 2] = hash;
    records.data[records.length - 1] = since;
  }

  oldest(): number {
    const { data, length } = this.records;
    for (; this.start < length; this.start += 2) {
      const slot = this.find(data[this.start], data[this.start + 1]);
      if (slot !== NONE) return slot;
    }
    return NONE;
  }

  free(): void {
    this.records.resize(0);
  }
}
