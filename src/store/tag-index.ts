import { mix } from '../support/random.js';
import { type Ints, intsColumn, type Meter } from './memory.js';

/** Three bits of a 32-bit Bloom filter. */
export function tagBits(tag: string): number {
  let hash = tag.length;
  for (let i = 0; i < tag.length; i++) hash = mix(hash + tag.charCodeAt(i));
  return (1 << (hash & 31)) | (1 << ((hash >>> 5) & 31)) | (1 << ((hash >>> 10) & 31));
}

/**
 * A packed list of the tagged slots alone, each with a filter of its tags. A search reads 8 bytes a tagged entry.
 * Items only ever move down, so a walk from the top misses none.
 */
export class TagIndex {
  size = 0;
  private readonly items: Ints;

  constructor(meter: Meter) {
    this.items = intsColumn(meter);
  }

  /** Returns the slot's position. */
  add(slot: number, tags: readonly string[]): number {
    const position = this.size++;
    this.items.resize(this.size * 2);
    this.items.data[position * 2] = slot;
    this.items.data[position * 2 + 1] = tags.reduce((bits, tag) => bits | tagBits(tag), 0);
    return position;
  }

  /** The last item takes over the position, if there is one above it. */
  remove(position: number): void {
    const last = --this.size;
    this.items.data.copyWithin(position * 2, last * 2, last * 2 + 2);
    this.items.resize(this.size * 2);
  }

  slotAt(position: number): number {
    return this.items.data[position * 2];
  }

  setSlot(position: number, slot: number): void {
    this.items.data[position * 2] = slot;
  }

  mayHave(position: number, bits: number): boolean {
    return (this.items.data[position * 2 + 1] & bits) === bits;
  }
}
