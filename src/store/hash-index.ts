import { type Ints, intsColumn, type Meter, NONE } from './memory.js';

const HASH = 0;
const NEXT = 1;
const MIN_BUCKETS = 8;

/**
 * Finds ids by a 32-bit hash. Several ids may share one.
 *
 * Linear hashing (Litwin, 1980): the table grows and shrinks one bucket at a time, so there is never a rehash
 * to stall on, nor a moment with two tables in memory.
 */
export class HashIndex {
  size = 0;
  private readonly heads: Ints;
  private readonly rows: Ints;
  private buckets = 0;
  /** This is one less than the power of two at or above `buckets`. */
  private mask = MIN_BUCKETS - 1;

  constructor(meter: Meter) {
    this.heads = intsColumn(meter);
    this.rows = intsColumn(meter);
  }

  /** Resizes the tables to hold the ids below `ids`. */
  resize(ids: number): void {
    this.rows.resize(ids * 2);
    if (ids > 0 && this.buckets > 0) return;
    this.buckets = ids === 0 ? 0 : MIN_BUCKETS;
    this.mask = MIN_BUCKETS - 1;
    this.heads.resize(this.buckets);
    this.heads.data.fill(NONE);
    this.size = 0;
  }

  hashOf(id: number): number {
    return this.rows.data[id * 2 + HASH];
  }

  first(hash: number): number {
    return this.size === 0 ? NONE : this.seek(this.heads.data[this.bucketOf(hash)], hash);
  }

  /** Returns the next id with the same hash. */
  next(id: number): number {
    const rows = this.rows.data;
    return this.seek(rows[id * 2 + NEXT], rows[id * 2 + HASH]);
  }

  add(id: number, hash: number): void {
    const heads = this.heads.data;
    const rows = this.rows.data;
    const bucket = this.bucketOf(hash);
    rows[id * 2 + HASH] = hash;
    rows[id * 2 + NEXT] = heads[bucket];
    heads[bucket] = id;
    if (++this.size > this.buckets) this.split();
  }

  remove(id: number): void {
    this.relink(id, this.rows.data[id * 2 + NEXT]);
    this.size--;
    while (this.buckets > MIN_BUCKETS && this.buckets > this.size + (this.size >>> 2) + MIN_BUCKETS) this.merge();
  }

  move(from: number, to: number): void {
    this.relink(from, to);
    this.rows.data.copyWithin(to * 2, from * 2, from * 2 + 2);
  }

  private bucketOf(hash: number): number {
    const bucket = hash & this.mask;
    return bucket < this.buckets ? bucket : bucket & (this.mask >>> 1);
  }

  private seek(start: number, hash: number): number {
    const rows = this.rows.data;
    let id = start;
    while (id !== NONE && rows[id * 2 + HASH] !== hash) id = rows[id * 2 + NEXT];
    return id;
  }

  /** Points whatever points at `id` to `target`. */
  private relink(id: number, target: number): void {
    const rows = this.rows.data;
    const bucket = this.bucketOf(rows[id * 2 + HASH]);
    let before = this.heads.data[bucket];
    if (before === id) {
      this.heads.data[bucket] = target;
      return;
    }
    for (let next = rows[before * 2 + NEXT]; next !== id; next = rows[before * 2 + NEXT]) before = next;
    rows[before * 2 + NEXT] = target;
  }

  private split(): void {
    const added = this.buckets++;
    if (added > this.mask) this.mask = this.mask * 2 + 1;
    this.heads.resize(this.buckets);
    this.heads.data[added] = NONE;
    this.redistribute(added & (this.mask >>> 1));
  }

  private merge(): void {
    const removed = --this.buckets;
    this.redistribute(removed);
    if (removed === (this.mask >>> 1) + 1) this.mask >>>= 1;
    this.heads.resize(this.buckets);
  }

  private redistribute(bucket: number): void {
    const heads = this.heads.data;
    const rows = this.rows.data;
    let id = heads[bucket];
    heads[bucket] = NONE;
    while (id !== NONE) {
      const next = rows[id * 2 + NEXT];
      const home = this.bucketOf(rows[id * 2 + HASH]);
      rows[id * 2 + NEXT] = heads[home];
      heads[home] = id;
      id = next;
    }
  }
}
