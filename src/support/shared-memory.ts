/** This is what the reader of a long value holds at a time. */
export const BLOCK_BYTES = 256 * 1024;
const BLOCKS = 64;

/**
 * A large allocation starts 16 bytes into a page. AMD's Zen 3 copies from the page cache to such an address ten times
 * slower than to any other, so shared memory is used from the middle of its first page.
 */
export function allocateShared(bytes: number): Buffer<SharedArrayBuffer> {
  const skipped = 2032;
  return Buffer.from(new SharedArrayBuffer(skipped + bytes), skipped);
}

/** Copies with memcpy, and returns the number of bytes. `set` and `copy` go word by word once either side is shared. */
export function copyBytes(source: Buffer, target: Buffer, at: number): number {
  if (source.length > 0) target.fill(source, at, at + source.length);
  return source.length;
}

/** Lends blocks that the disk's threads read into directly. A block costs memory from its first use on. */
class SharedBlocks {
  private all?: Buffer<SharedArrayBuffer>;
  private readonly free: Buffer[] = [];
  private made = 0;

  get memory(): SharedArrayBuffer {
    this.all ??= allocateShared(BLOCKS * BLOCK_BYTES);
    return this.all.buffer;
  }

  get lent(): number {
    return this.made - this.free.length;
  }

  /** Returns undefined if all are lent. The collector never frees a block, so each must be given back. */
  borrow(): Buffer | undefined {
    if (this.free.length > 0 || this.made === BLOCKS) return this.free.pop();
    return Buffer.from(this.memory, (this.all as Buffer).byteOffset + this.made++ * BLOCK_BYTES, BLOCK_BYTES);
  }

  /** Call this only once nothing reads or writes the block any more. */
  giveBack(block: Buffer): void {
    this.free.push(block);
  }
}

export const sharedBlocks = new SharedBlocks();
