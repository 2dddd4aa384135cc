import { type Meter, Region } from './memory.js';

/**
 * The arena holds records. Records of one size class lie side by side with no gaps, because freeing one moves the
 * class's last record into its place. So a class gives memory back as soon as it shrinks. One hole is left open, which
 * spares the move in the common case of an eviction followed by a write. The first word of a record is its owner, so
 * that the owner can be told of a move.
 */

const EXACT_LIMIT = 256;
const EXACT_CLASSES = EXACT_LIMIT / 4;
const SEGMENT_BYTES_LOG2 = 26;

/**
 * Size classes go up in steps of 4 bytes to 256, and then in 16 steps for each doubling. About 3% is lost to rounding.
 */
export function sizeClassOf(bytes: number): number {
  if (bytes <= EXACT_LIMIT) return (bytes + 3) >>> 2;
  const stepLog2 = 27 - Math.clz32(bytes - 1);
  return EXACT_CLASSES + (stepLog2 - 4) * 16 + ((bytes - 1) >>> stepLog2) - 15;
}

export function cellBytesOf(sizeClass: number): number {
  if (sizeClass <= EXACT_CLASSES) return sizeClass * 4;
  const step = sizeClass - EXACT_CLASSES - 1;
  return (17 + (step & 15)) << (4 + (step >>> 4));
}

export class Segment extends Region {
  bytes: Buffer = Buffer.alloc(0);
  words: Int32Array = new Int32Array(0);
  private octets: Uint8Array = new Uint8Array(0);

  constructor(meter: Meter) {
    super(meter, 2 ** SEGMENT_BYTES_LOG2 + 2 ** 20);
  }

  resize(bytes: number): void {
    this.fit(bytes);
  }

  /** V8 has no fast way to write a byte of a Buffer on resizable memory, so these methods use a plain array. */
  writeUint16(value: number, at: number): void {
    this.octets[at] = value;
    this.octets[at + 1] = value >>> 8;
  }

  writeInt32(value: number, at: number): void {
    this.writeUint16(value, at);
    this.writeUint16(value >>> 16, at + 2);
  }

  readUint16(at: number): number {
    return this.octets[at] | (this.octets[at + 1] << 8);
  }

  readInt32(at: number): number {
    return this.readUint16(at) | (this.readUint16(at + 2) << 16);
  }

  protected attach(buffer: ArrayBuffer): void {
    this.bytes = Buffer.from(buffer, 0, buffer.byteLength);
    this.octets = new Uint8Array(buffer, 0, buffer.byteLength);
    this.words = new Int32Array(buffer, 0, buffer.byteLength / 4);
  }
}

export class SizeClass {
  private readonly segments: Segment[] = [];
  private readonly cellBytes: number;
  private readonly segmentShift: number;
  private readonly segmentMask: number;
  private cells = 0;
  private hole = -1;

  constructor(
    sizeClass: number,
    private readonly meter: Meter,
    private readonly onMove: (owner: number, cell: number) => void,
  ) {
    this.cellBytes = cellBytesOf(sizeClass);
    this.segmentShift = SEGMENT_BYTES_LOG2 - Math.ceil(Math.log2(this.cellBytes));
    this.segmentMask = (1 << this.segmentShift) - 1;
  }

  segmentOf(cell: number): Segment {
    return this.segments[cell >>> this.segmentShift];
  }

  offsetOf(cell: number): number {
    return (cell & this.segmentMask) * this.cellBytes;
  }

  allocate(): number {
    const { hole } = this;
    if (hole >= 0) {
      this.hole = -1;
      return hole;
    }
    const cell = this.cells++;
    if ((cell & this.segmentMask) === 0) this.segments.push(new Segment(this.meter));
    this.segmentOf(cell).resize(this.offsetOf(cell) + this.cellBytes);
    return cell;
  }

  free(cell: number): void {
    if (this.hole < 0) {
      this.hole = cell;
    } else {
      const filled = Math.max(this.hole, cell);
      this.hole = Math.min(this.hole, cell);
      this.fillWithLast(filled);
    }
    if (this.cells === 1) {
      this.hole = -1;
      this.fillWithLast(0);
    }
  }

  private fillWithLast(cell: number): void {
    const last = --this.cells;
    const source = this.segmentOf(last);
    const start = this.offsetOf(last);
    if (cell !== last) {
      const target = this.segmentOf(cell);
      const end = start + this.cellBytes;
      if (target === source) source.bytes.copyWithin(this.offsetOf(cell), start, end);
      else source.bytes.copy(target.bytes, this.offsetOf(cell), start, end);
      this.onMove(source.words[start >>> 2], cell);
    }
    source.resize(start);
    if (start === 0) this.segments.pop();
  }
}
