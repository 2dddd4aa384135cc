import type { Ints, Meter } from '../../store/memory.js';
import { intsColumn, NONE } from '../../store/memory.js';

const WAYS = 4;
const BUCKET_WORDS = WAYS * 2;
/** The bucket determines the low byte of a hash, which frees that byte for the traits. */
const MIN_BUCKETS = 256;
const LOW_BYTE = 255;
/** This bit is set once a read has missed the key. */
export const WANTED = 128;
/** Returns whether a word holds a ghost that no read has missed yet. */
export const isUnread = (word: number): boolean => word !== 0 && (word & WANTED) === 0;
export const GHOST_BYTES = 8;
export const MIN_GHOSTS = MIN_BUCKETS * WAYS;

/**
 * Remembers evicted keys in two words each: the hash with the traits, and the time of the last read. A bucket keeps the
 * four that were read last. The table grows and shrinks a bucket at a time, as `HashIndex` does.
 */
export class GhostTable {
  size = 0;
  private readonly column: Ints;
  private buckets = 0;
  private mask = MIN_BUCKETS - 1;

  constructor(
    meter: Meter,
    private readonly onForgotten: (traits: number, lastRead: number) => void = () => {},
  ) {
    this.column = intsColumn(meter);
  }

  /** Ghosts lie at even positions below this. */
  get limit(): number {
    return this.buckets * BUCKET_WORDS;
  }

  get words(): Int32Array {
    return this.column.data;
  }

  /** Returns the position of a ghost, or NONE. */
  find(hash: number): number {
    if (this.size === 0) return NONE;
    const words = this.column.data;
    const start = this.bucketOf(hash) * BUCKET_WORDS;
    for (let at = start; at < start + BUCKET_WORDS; at += 2)
      if (words[at] !== 0 && (words[at] ^ hash) >>> 8 === 0) return at;
    return NONE;
  }

  remove(at: number): void {
    this.column.data[at] = 0;
    this.size--;
  }

  /** Adds a ghost, and resizes the table by one step toward a capacity of `wanted`. */
  add(hash: number, traits: number, lastRead: number, wanted: number): void {
    if (this.buckets === 0) this.setBuckets(MIN_BUCKETS);
    if ((this.buckets + 1) * WAYS <= wanted) this.split();
    else this.shrinkToward(wanted);
    this.push(this.bucketOf(hash), (hash & ~LOW_BYTE) | traits, lastRead);
  }

  shrinkToward(wanted: number): void {
    for (let i = 0; i < 2 && this.buckets > MIN_BUCKETS && this.buckets * WAYS > wanted * 1.05; i++) this.merge();
  }

  /** Allocates a table for ghosts that were saved. Their words then come through `load`. */
  reset(limit: number): void {
    this.setBuckets(limit <= 0 ? 0 : Math.max(MIN_BUCKETS, Math.floor(limit / BUCKET_WORDS)));
  }

  load(at: number, word: number): void {
    if (at >= this.limit) return;
    this.column.data[at] = word;
    if (at % 2 === 0 && word !== 0) this.size++;
  }

  free(): void {
    this.setBuckets(0);
    this.size = 0;
  }

  private bucketOf(hash: number): number {
    const bucket = hash & this.mask;
    return bucket < this.buckets ? bucket : bucket & (this.mask >>> 1);
  }

  private push(bucket: number, word: number, lastRead: number): void {
    if (word === 0) return;
    const words = this.column.data;
    const start = bucket * BUCKET_WORDS;
    let at = start;
    for (let other = start + 2; other < start + BUCKET_WORDS && words[at] !== 0; other += 2)
      if (words[other] === 0 || ((words[other + 1] - words[at + 1]) | 0) < 0) at = other;
    if (words[at] === 0) this.size++;
    else this.onForgotten(words[at], words[at + 1]);
    words[at] = word;
    words[at + 1] = lastRead;
  }

  private split(): void {
    const added = this.buckets;
    this.setBuckets(added + 1);
    this.rehome(added & (this.mask >>> 1));
  }

  private merge(): void {
    const removed = this.buckets - 1;
    this.buckets = removed;
    this.rehome(removed);
    this.setBuckets(removed);
  }

  /** Moves the ghosts that no longer belong in a bucket. */
  private rehome(bucket: number): void {
    const words = this.column.data;
    for (let at = (bucket + 1) * BUCKET_WORDS - 2; at >= bucket * BUCKET_WORDS; at -= 2) {
      const word = words[at];
      const home = this.bucketOf((word & ~LOW_BYTE) | (bucket & LOW_BYTE));
      if (word === 0 || home === bucket) continue;
      this.push(home, word, words[at + 1]);
      this.remove(at);
    }
  }

  private setBuckets(buckets: number): void {
    const known = this.column.length;
    this.buckets = buckets;
    this.mask = 2 ** (32 - Math.clz32(Math.max(MIN_BUCKETS, buckets) - 1)) - 1;
    this.column.resize(buckets * BUCKET_WORDS);
    for (let at = known; at < this.column.length; at++) this.column.data[at] = 0;
  }
}
