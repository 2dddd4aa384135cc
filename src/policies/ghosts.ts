import { HashIndex } from '../store/hash-index.js';
import { Lists } from '../store/lists.js';
import { type Meter, NONE } from '../store/memory.js';

const QUEUE = 0;

/** A FIFO set of the hashes of keys that were evicted. */
export class Ghosts {
  private readonly index: HashIndex;
  private readonly lists: Lists;

  constructor(meter: Meter) {
    this.index = new HashIndex(meter);
    this.lists = new Lists(meter, 1);
  }

  get size(): number {
    return this.index.size;
  }

  add(hash: number): void {
    const id = this.size;
    this.resize(id + 1);
    this.index.add(id, hash);
    this.lists.append(QUEUE, id);
  }

  /** Removes the hash, and returns whether it was there. */
  take(hash: number): boolean {
    const id = this.index.first(hash);
    if (id !== NONE) this.remove(id);
    return id !== NONE;
  }

  dropOldest(): void {
    this.remove(this.lists.oldest(QUEUE));
  }

  /** Returns the hashes, with the oldest first. */
  hashes(): Int32Array {
    const hashes = new Int32Array(this.size);
    let count = 0;
    this.lists.forEach(QUEUE, (id) => {
      hashes[count++] = this.index.hashOf(id);
    });
    return hashes;
  }

  free(): void {
    this.resize(0);
    this.lists.free();
  }

  private remove(id: number): void {
    this.index.remove(id);
    this.lists.remove(QUEUE, id);
    const last = this.size;
    if (id !== last) {
      this.index.move(last, id);
      this.lists.move(QUEUE, last, id);
    }
    this.resize(last);
  }

  private resize(ids: number): void {
    this.index.resize(ids);
    this.lists.resize(ids);
  }
}
