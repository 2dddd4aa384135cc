import type { Ints, Meter } from '../../store/memory.js';
import { intsColumn, withSlack } from '../../store/memory.js';

const MAX_SLOTS = 8192;

/** Holds the hashes of keys that were missed of late. A write of any other key is a direct write. */
export class RecentMisses {
  private readonly hashes: Ints;

  constructor(meter: Meter) {
    this.hashes = intsColumn(meter);
  }

  get bytes(): number {
    return withSlack(this.hashes.length * 4);
  }

  /** Takes about this many bytes. A change of size forgets all. */
  fit(bytes: number): void {
    const slots = bytes < 64 ? 0 : 2 ** Math.floor(Math.log2(Math.min(MAX_SLOTS, bytes / 4)));
    if (slots <= this.hashes.length && slots * 4 > this.hashes.length) return;
    this.hashes.resize(slots);
    this.hashes.data.fill(0);
  }

  add(hash: number): void {
    const { data, length } = this.hashes;
    if (length > 0) data[hash & (length - 1)] = hash;
  }

  /** Returns whether the key was missed, and forgets it. */
  take(hash: number): boolean {
    const { data, length } = this.hashes;
    if (length === 0 || data[hash & (length - 1)] !== hash) return false;
    data[hash & (length - 1)] = 0;
    return true;
  }
}
