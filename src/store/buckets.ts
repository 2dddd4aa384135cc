import type { Random } from '../support/random.js';
import { type Bytes, bytesColumn, type Ints, intsColumn, type Meter, NONE } from './memory.js';

/** Numbered, unordered buckets of ids, from which one can be drawn at random. An id is in at most one. */
export class Buckets {
  /** The last bucket is never empty. */
  private readonly buckets: Ints[] = [];
  /** One above the id's bucket, so that 0 means none. */
  private readonly bucketById: Bytes;
  private readonly positionById: Ints;

  constructor(private readonly meter: Meter) {
    this.bucketById = bytesColumn(meter);
    this.positionById = intsColumn(meter);
  }

  get count(): number {
    return this.buckets.length;
  }

  /** Resizes the tables to hold the ids below `ids`. */
  resize(ids: number): void {
    const known = this.bucketById.length;
    this.bucketById.resize(ids);
    this.positionById.resize(ids);
    if (ids === known + 1) this.bucketById.data[known] = 0;
    else if (ids > known) this.bucketById.data.fill(0, known);
  }

  sizeOf(bucket: number): number {
    return bucket < this.buckets.length ? this.buckets[bucket].length : 0;
  }

  /** NONE for an id that is in no bucket. */
  bucketOf(id: number): number {
    return this.bucketById.data[id] - 1;
  }

  at(bucket: number, position: number): number {
    return this.buckets[bucket].data[position];
  }

  draw(bucket: number, random: Random): number {
    const size = this.sizeOf(bucket);
    return size === 0 ? NONE : this.at(bucket, random.below(size));
  }

  /** Returns a view that is valid until the next change. */
  idsIn(bucket: number): Int32Array {
    return this.buckets[bucket].data.subarray(0, this.buckets[bucket].length);
  }

  add(bucket: number, id: number): void {
    while (this.buckets.length <= bucket) this.buckets.push(intsColumn(this.meter));
    const ids = this.buckets[bucket];
    ids.resize(ids.length + 1);
    this.put(bucket, ids.length - 1, id);
  }

  /** Overwrites a position. The caller must find the id that was there another place. */
  put(bucket: number, position: number, id: number): void {
    this.buckets[bucket].data[position] = id;
    this.bucketById.data[id] = bucket + 1;
    this.positionById.data[id] = position;
  }

  remove(id: number): void {
    const { buckets } = this;
    const bucket = this.bucketOf(id);
    const ids = buckets[bucket];
    this.put(bucket, this.positionById.data[id], ids.data[ids.length - 1]);
    this.bucketById.data[id] = 0;
    ids.resize(ids.length - 1);
    while (buckets.length > 0 && buckets[buckets.length - 1].length === 0) buckets.pop();
  }

  /** Gives `to` the place of `from`. */
  move(from: number, to: number): void {
    this.put(this.bucketOf(from), this.positionById.data[from], to);
    this.bucketById.data[from] = 0;
  }

  free(): void {
    this.resize(0);
    for (const bucket of this.buckets.splice(0)) bucket.resize(0);
  }
}
