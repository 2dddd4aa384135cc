import type { Ints, Meter } from '../store/memory.js';
import { intsColumn } from '../store/memory.js';
import { randomSeed } from '../support/random.js';

const MAX_CELLS = 16_384;

/**
 * Remembers roughly when each key last climbed a level, so that a listing can go back for the keys that passed it.
 * Keys share cells, so it may name a key that did not climb, but it never misses one. It costs nothing until a listing.
 */
export class Promotions {
  private readonly cells: Ints;
  /** Marks start from a random number, so that those of another process or policy are told apart. */
  private readonly firstMark = randomSeed() >>> 2;
  private lastMark = 0;

  constructor(meter: Meter) {
    this.cells = intsColumn(meter);
  }

  /** Returns a mark for the present moment. `entries` sizes the table the first time. */
  mark(entries: number): number {
    if (this.cells.length === 0) {
      this.cells.resize(Math.min(MAX_CELLS, 64 + entries));
      this.cells.data.fill(0);
    }
    return this.firstMark + ++this.lastMark;
  }

  note(hash: number): void {
    if (this.lastMark > 0) this.cells.data[(hash >>> 0) % this.cells.length] = this.lastMark;
  }

  mayHaveClimbed(hash: number, mark: number): boolean {
    const since = mark - this.firstMark;
    return !(since > 0 && since <= this.lastMark) || this.cells.data[(hash >>> 0) % this.cells.length] >= since;
  }

  free(): void {
    this.cells.resize(0);
  }
}
