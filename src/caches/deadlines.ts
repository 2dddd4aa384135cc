import { Heap } from '../store/heap.js';
import type { Meter } from '../store/memory.js';

/**
 * Holds each entry's deadline, in the clock's ticks. An expired entry that can still be revalidated or served stale
 * moves to a second heap, so that it does not hide the next one due. It is still the first to be evicted.
 */
export class Deadlines {
  readonly due: Heap;
  readonly setAside: Heap;

  constructor(meter: Meter) {
    this.due = new Heap(meter);
    this.setAside = new Heap(meter);
  }

  get size(): number {
    return this.due.size + this.setAside.size;
  }

  get first(): number {
    return this.setAside.firstRank < this.due.firstRank ? this.setAside.first : this.due.first;
  }

  get firstRank(): number {
    return Math.min(this.due.firstRank, this.setAside.firstRank);
  }

  /** Returns Infinity for an entry that never expires. */
  rankOf(slot: number): number {
    const rank = this.due.rankOf(slot);
    return rank === Infinity ? this.setAside.rankOf(slot) : rank;
  }

  /** Allocates now what adding this slot would. */
  reserve(slot: number): void {
    this.due.reserve(slot);
  }

  add(slot: number, deadline: number): void {
    this.due.add(slot, deadline);
  }

  remove(slot: number): void {
    this.due.remove(slot);
    this.setAside.remove(slot);
  }

  setFirstAside(): void {
    const { first, firstRank } = this.due;
    this.due.remove(first);
    this.setAside.add(first, firstRank);
  }

  resize(slots: number): void {
    this.due.resize(slots);
    this.setAside.resize(slots);
  }

  move(from: number, to: number): void {
    this.due.move(from, to);
    this.setAside.move(from, to);
  }
}
