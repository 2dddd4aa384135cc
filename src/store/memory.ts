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

  constructor(private readonly parent?: Meter) {}

  add(bytes: number): void {
    this.bytes += bytes;
    if (this.parent !== undefined) this.parent.bytes += bytes;
  }
}

const SMALL_BYTES = 64 * 1024;
const MIN_SLACK = 256;
const MAX_SLACK = 256 * 1024;
/** A region's JavaScript objects. */
const OBJECT_BYTES = 512;
const COLUMN_RESERVE = 2 ** 31 - 2 ** 16;
/** Each takes two of the 65,530 mappings that Linux allows a process. */
const MAX_MAPPED = 24_000;
const NOTHING = new ArrayBuffer(0);

let mapped = 0;
const unmapped = new FinalizationRegistry(() => mapped--);

/** A buffer that can grow to `reserve` in place, where the system has the address space for it. */
export function allocate(bytes: number, reserve: number): ArrayBuffer {
  if (bytes <= SMALL_BYTES || mapped >= MAX_MAPPED) return new ArrayBuffer(bytes);
  try {
    const buffer = new ArrayBuffer(bytes, { maxByteLength: Math.max(bytes, reserve) });
    mapped++;
    unmapped.register(buffer, undefined);
    return buffer;
  } catch {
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
    const slack = bytes === 0 ? 0 : Math.min(MAX_SLACK, MIN_SLACK + (bytes >>> 3));
    const charge = bytes === 0 ? 0 : bytes + slack + OBJECT_BYTES;
    this.meter.add(charge - this.charged);
    this.charged = charge;
    if (bytes > this.capacity || bytes + slack < this.capacity) this.reallocate((bytes + (slack >>> 1) + 7) & ~7);
  }

  private reallocate(capacity: number): void {
    const old = this.buffer;
    const kept = Math.min(capacity, this.capacity);
    this.capacity = capacity;
    if (old.resizable && capacity > SMALL_BYTES / 2) {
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
export class Column<Data extends Uint8Array | Uint16Array | Int32Array | Float64Array> extends Region {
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

export type Bytes = Column<Uint8Array>;
export type Ints = Column<Int32Array>;
export type Floats = Column<Float64Array>;

export const bytesColumn = (meter: Meter): Bytes => new Column<Uint8Array>(Uint8Array, meter);
export const intsColumn = (meter: Meter): Ints => new Column<Int32Array>(Int32Array, meter);
export const floatsColumn = (meter: Meter): Floats => new Column<Float64Array>(Float64Array, meter);

/** Stands for "no id" wherever ids are small integers. */
export const NONE = -1;
