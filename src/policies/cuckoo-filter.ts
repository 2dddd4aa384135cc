import { Column, type Meter } from '../store/memory.js';
import { mix, type Random } from '../support/random.js';
import type { PolicySettings } from './policy.js';

type Cells = Uint8Array | Uint16Array | Int32Array;
type FilterShape = Pick<PolicySettings, 'filterSlots' | 'bucketSize' | 'fingerprintBits'>;

export const EMPTY = 0;

function bucketsOf({ filterSlots, bucketSize }: FilterShape): number {
  return 2 ** Math.max(1, Math.ceil(Math.log2(filterSlots / bucketSize)));
}

export function filterBytes(shape: FilterShape): number {
  return (bucketsOf(shape) * shape.bucketSize * shape.fingerprintBits) / 8;
}

/** A cuckoo filter (Fan et al., CoNEXT 2014) that holds many copies of a fingerprint, and overwrites when full. */
export class CuckooFilter {
  readonly slots: number;
  filled = 0;
  /** One of the two buckets of the fingerprint that `add` last pushed out. */
  lostBucket = 0;
  private readonly column: Column<Cells>;
  private readonly cells: Cells;
  private readonly bucketMask: number;
  private readonly bucketSize: number;
  private readonly bits: number;

  constructor(
    shape: FilterShape,
    meter: Meter,
    private readonly random: Random,
  ) {
    this.bits = shape.fingerprintBits;
    this.bucketSize = shape.bucketSize;
    this.bucketMask = bucketsOf(shape) - 1;
    this.slots = bucketsOf(shape) * shape.bucketSize;
    this.column = new Column<Cells>(this.bits === 8 ? Uint8Array : this.bits === 16 ? Uint16Array : Int32Array, meter);
    this.column.resize(this.slots);
    this.cells = this.column.data;
  }

  fingerprintOf(hash: number): number {
    return this.bits === 32 ? hash : hash >>> (32 - this.bits) || 1;
  }

  bucketOf(hash: number): number {
    return mix(hash) & this.bucketMask;
  }

  fingerprintAt(cell: number): number {
    return this.cells[cell];
  }

  bucketAt(cell: number): number {
    return Math.floor(cell / this.bucketSize);
  }

  /** Either of a fingerprint's buckets leads to the other. */
  otherBucket(fingerprint: number, bucket: number): number {
    return bucket ^ (mix(fingerprint ^ 0x5bd1e995) & this.bucketMask || 1);
  }

  count(fingerprint: number, bucket: number): number {
    const { cells, bucketSize } = this;
    const first = bucket * bucketSize;
    const second = this.otherBucket(fingerprint, bucket) * bucketSize;
    let copies = 0;
    for (let i = 0; i < bucketSize; i++) {
      if (cells[first + i] === fingerprint) copies++;
      if (cells[second + i] === fingerprint) copies++;
    }
    return copies;
  }

  /** Adds a copy. Returns the fingerprint that lost one for it, or EMPTY. The key always ends up with a copy. */
  add(fingerprint: number, bucket: number, maxKicks: number): number {
    const other = this.otherBucket(fingerprint, bucket);
    if (this.replace(bucket, EMPTY, fingerprint) || this.replace(other, EMPTY, fingerprint)) return EMPTY;
    let homeless = fingerprint;
    let at = this.random.int32() & 1 ? bucket : other;
    for (let kicks = 0; ; kicks++) {
      const cell = at * this.bucketSize + this.random.below(this.bucketSize);
      const displaced = this.cells[cell];
      this.cells[cell] = homeless;
      homeless = displaced;
      at = this.otherBucket(homeless, at);
      if (kicks >= maxKicks && (homeless !== fingerprint || this.count(fingerprint, bucket) > 0)) break;
      if (this.replace(at, EMPTY, homeless)) return EMPTY;
    }
    this.lostBucket = at;
    return homeless;
  }

  removeOne(fingerprint: number, bucket: number): boolean {
    const other = this.otherBucket(fingerprint, bucket);
    return this.replace(bucket, fingerprint, EMPTY) || this.replace(other, fingerprint, EMPTY);
  }

  get bytes(): Uint8Array {
    return new Uint8Array(this.cells.buffer, 0, this.slots * this.cells.BYTES_PER_ELEMENT);
  }

  load(part: Uint8Array, offset: number): void {
    this.bytes.set(part, offset);
    const width = this.cells.BYTES_PER_ELEMENT;
    for (let cell = offset / width; cell < (offset + part.length) / width; cell++) {
      if (this.cells[cell] !== EMPTY) this.filled++;
    }
  }

  free(): void {
    this.column.resize(0);
  }

  private replace(bucket: number, from: number, to: number): boolean {
    const { cells } = this;
    for (let cell = bucket * this.bucketSize, end = cell + this.bucketSize; cell < end; cell++) {
      if (cells[cell] !== from) continue;
      cells[cell] = to;
      this.filled += to === EMPTY ? -1 : 1;
      return true;
    }
    return false;
  }
}
