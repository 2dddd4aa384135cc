import { readFileSync } from 'node:fs';

/**
 * Off-heap memory that grows and shrinks with use.
 *
 * A large region is a resizable ArrayBuffer: it grows in place, with no copy to stall on, and shrinking hands
 * the pages straight back to the system, with no wait for the garbage collector and no malloc fragmentation.
 * A small region is a plain ArrayBuffer, since a process can hold only so many mappings.
 */

/** Counts bytes, and passes each change on to the meter above it. */
export class Meter {
  bytes = 0;

  constructor(private parent?: Meter) {}

  add(bytes: number): void {
    this.bytes += bytes;
    this.parent?.add(bytes);
  }

  /** Takes this meter's bytes off the meters above it, for good. */
  detach(): void {
    this.parent?.add(-this.bytes);
    this.parent = undefined;
  }
}

const SMALL_BYTES = 64 * 1024;
const MIN_SLACK = 256;
const MAX_SLACK = 256 * 1024;
/** This is a region's JavaScript objects. */
const OBJECT_BYTES = 512;
const COLUMN_RESERVE = 2 ** 31 - 2 ** 16;
/** Each mapped buffer takes two of the 65,530 mappings that Linux allows a process. */
const MAX_MAPPED = 24_000;
const NOTHING = new ArrayBuffer(0);

const slackOf = (bytes: number) => (bytes === 0 ? 0 : Math.min(MAX_SLACK, MIN_SLACK + (bytes >>> 3)));
export const withSlack = (bytes: number): number => bytes + slackOf(bytes);

let mapped = 0;
const unmapped = new FinalizationRegistry(() => mapped--);

/** Under `ulimit -v` a full reservation fails only after several collections, or leaves the heap nothing. */
let isAddressSpaceShort = hasAddressLimit();

function hasAddressLimit(): boolean {
  try {
    return /^Max address space +\d/m.test(readFileSync('/proc/self/limits', 'latin1'));
  } catch {
    return false;
  }
}

/** Returns a buffer that can grow in place: to `reserve`, or to twice its size where address space is short. */
export function allocate(bytes: number, reserve: number): ArrayBuffer {
  if (bytes <= SMALL_BYTES || mapped >= MAX_MAPPED) return new ArrayBuffer(bytes);
  try {
    const maxBytes = isAddressSpaceShort ? Math.min(reserve, 2 * bytes) : reserve;
    const buffer = new ArrayBuffer(bytes, { maxByteLength: Math.max(bytes, maxBytes) });
    mapped++;
    unmapped.register(buffer, undefined);
    return buffer;
  } catch {
    isAddressSpaceShort = true;
    return new ArrayBuffer(bytes);
  }
}

export function release(buffer: ArrayBuffer): void {
  if (buffer.resizable) buffer.resize(0);
}

/**
 * The meter is charged for the bytes in use plus the most slack the region may keep. That bounds what is really
 * allocated, yet moves smoothly, so that evicting one entry always frees a little.
 */
export abstract class Region {
  buffer = NOTHING;
  private capacity = 0;
  private charged = 0;

  constructor(
    private readonly meter: Meter,
    private readonly reserve: number,
  ) {}

  protected abstract attach(buffer: ArrayBuffer): void;

  protected fit(bytes: number): void {
    const slack = slackOf(bytes);
    const charge = bytes === 0 ? 0 : bytes + slack + OBJECT_BYTES;
    this.meter.add(charge - this.charged);
    this.charged = charge;
    if (bytes > this.capacity || bytes + slack < this.capacity) this.reallocate((bytes + (slack >>> 1) + 7) & ~7);
  }

  private reallocate(capacity: number): void {
    const old = this.buffer;
    const kept = Math.min(capacity, this.capacity);
    this.capacity = capacity;
    if (old.resizable && capacity > SMALL_BYTES / 2 && capacity <= old.maxByteLength) {
      old.resize(capacity);
    } else {
      this.buffer = capacity === 0 ? NOTHING : allocate(capacity, this.reserve);
      if (kept > 0) new Uint8Array(this.buffer).set(new Uint8Array(old, 0, kept));
      release(old);
    }
    this.attach(this.buffer);
  }
}

interface ArrayType<Data> {
  new (buffer: ArrayBuffer, offset: number, length: number): Data;
  BYTES_PER_ELEMENT: number;
}

/** A typed array of changing length. `data` is replaced by `resize`; new elements hold any value. */
export class Column<Data extends Uint8Array | Uint16Array | Int32Array | Float32Array | Float64Array> extends Region {
  data: Data;
  length = 0;
  private readonly elementBytes: number;

  constructor(
    private readonly type: ArrayType<Data>,
    meter: Meter,
  ) {
    super(meter, COLUMN_RESERVE);
    this.elementBytes = type.BYTES_PER_ELEMENT;
    this.data = new type(NOTHING, 0, 0);
  }

  resize(length: number): void {
    if (length === this.length) return;
    this.length = length;
    this.fit(length * this.elementBytes);
  }

  protected attach(buffer: ArrayBuffer): void {
    this.data = new this.type(buffer, 0, buffer.byteLength / this.elementBytes);
  }
}

const PAGE_SHIFT = 10;
const PAGE_BYTES = 4 << PAGE_SHIFT;

/**
 * Whole numbers that start as zeros, and cost nothing until a page of them is written: the system maps memory only
 * then. So a side table for a million slots is paid for as it fills. Set a number back to zero before it is cut off.
 */
export class SparseInts {
  private readonly own = new Meter();
  readonly column: Column<Int32Array> = new Column<Int32Array>(Int32Array, this.own);
  private readonly touched: boolean[] = [];
  private pages = 0;
  private charged = 0;

  constructor(private readonly meter: Meter) {}

  resize(length: number): void {
    this.column.resize(length);
    while (this.touched.length << PAGE_SHIFT >= length + (1 << PAGE_SHIFT)) if (this.touched.pop()) this.pages--;
    this.charge();
  }

  /** Call it before a number is first written. */
  touch(index: number): void {
    const page = index >>> PAGE_SHIFT;
    if (this.touched[page] === true) return;
    while (this.touched.length < page) this.touched.push(false);
    this.touched[page] = true;
    this.pages++;
    this.charge();
  }

  private charge(): void {
    const bytes = Math.min(this.own.bytes, SMALL_BYTES + this.pages * PAGE_BYTES);
    this.meter.add(bytes - this.charged);
    this.charged = bytes;
  }
}

export type Bytes = Column<Uint8Array>;
export type Ints = Column<Int32Array>;
export type Floats = Column<Float64Array>;

export const bytesColumn = (meter: Meter): Bytes => new Column<Uint8Array>(Uint8Array, meter);
export const intsColumn = (meter: Meter): Ints => new Column<Int32Array>(Int32Array, meter);
export const floatsColumn = (meter: Meter): Floats => new Column<Float64Array>(Float64Array, meter);

/** Stands for "no id" wherever ids are small integers. */
export const NONE = -1;
