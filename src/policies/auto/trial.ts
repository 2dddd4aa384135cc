import type { Ints, Meter } from '../../store/memory.js';
import { intsColumn, NONE } from '../../store/memory.js';

const RECORDS_PER_ENTRY = 4;

/**
 * Queues the new entries that have not been read again, with the oldest first. They are recorded by hash and time so
 * that slots can move. A record whose trial has ended is skipped when it reaches the front.
 */
export class Trial {
  /** This counts the entries that are still on trial. The owner lowers it as each trial ends. */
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

  /**
   * Returns whether too many entries are on trial, or too many records of ended trials are queued behind the oldest.
   */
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
