import { Problem } from '../support/problem.js';
import type { Eventually } from '../support/streams.js';
import { tableBytesOf } from './format.js';
import type { PendingChanges } from './pending-changes.js';

export const USUAL_BLOCK_BYTES = 4096;
/** A file's name takes at most this much of its folder. A folder never shrinks, so it is counted at its fullest. */
const NAME_BYTES = 128;
/** This caps the charge for a folder that was filled under a far higher limit. */
const MAX_FOLDER_SHARE = 1 / 16;
/** These blocks are the folder's first, and the last of the index log and of its rewrite. */
const SPARE_BLOCKS = 3;
const EVICTIONS_AT_ONCE = 256;
/** Uploads smaller than this do not queue. */
const LARGE_BYTES = 2 ** 20;

/** A file costs whole blocks, and a little for the file system's list of them. */
const diskCostOf = (fileBytes: number, blockBytes: number): number =>
  Math.ceil((fileBytes + Math.floor(fileBytes / 2 ** 16)) / blockBytes) * blockBytes;

/** Returns the space that a cache holding only this value would take. */
export const leastSpaceFor = (length: number): number =>
  diskCostOf(length + tableBytesOf(length) + 1, USUAL_BLOCK_BYTES) + SPARE_BLOCKS * USUAL_BLOCK_BYTES;

export function checkFileLength(maxBytes: number, length: number): void {
  if (leastSpaceFor(length) > maxBytes) throw tooLarge(leastSpaceFor(length), maxBytes);
}

const tooLarge = (bytes: number, maxBytes: number) =>
  new Problem(
    'value_too_large',
    `The entry needs at least ${bytes} bytes of disk with its bookkeeping, and the cache's maxBytes is ${maxBytes}.`,
  );

export interface SpaceHost {
  maxBytes(): number;
  evictOne(): boolean;
}

/**
 * Keeps the disk space of one cache within maxBytes. Entries are evicted, and their files removed, before new bytes are
 * written.
 */
export class Space {
  /** This counts the files of stored entries. */
  stored = 0;
  /** Temporary files, and files that only their readers keep. No eviction frees these. */
  inUse = 0;
  /** This counts the files that are being removed. */
  leaving = 0;
  logBytes = 0;
  /** This is the size of the current entries' log records. As much again is kept free for the log's next rewrite. */
  liveLogBytes = 0;
  private folderBytes = 0;
  /** This is the total length that large uploads have declared. */
  private declared = 0;
  private readonly waiting = new Set<() => void>();

  constructor(
    private readonly host: SpaceHost,
    private readonly changes: PendingChanges,
    private readonly blockBytes: number,
    private readonly maxWaitMs: number,
  ) {}

  get taken(): number {
    // The log may grow to twice its live records, and its rewrite then takes as much as those again.
    return this.stored + this.inUse + Math.max(this.logBytes, 2 * this.liveLogBytes) + this.liveLogBytes + this.fixed;
  }

  costOf(fileBytes: number): number {
    return diskCostOf(fileBytes, this.blockBytes);
  }

  noteFolder(files: number, bytes = 0): void {
    this.folderBytes = Math.max(this.folderBytes, files * NAME_BYTES, bytes);
  }

  /** Whether the index log may grow by a record that no write has reserved space for. */
  get hasSpaceForLog(): boolean {
    return this.logBytes <= 2 * this.liveLogBytes;
  }

  /** A value that cannot fit beside the one that it replaces may exceed maxBytes by that one's size, until it has. */
  overdraftFor(length: number, replacedBytes: number): number {
    const replaced = this.costOf(replacedBytes);
    return leastSpaceFor(length) + replaced + this.fixed > this.host.maxBytes() ? replaced : 0;
  }

  /** Evicts for `bytes` more of a temporary file that has `own` already, and adds them to `inUse`. */
  reserve(bytes: number, own: number, overdraft: number): Promise<unknown> | undefined {
    this.checkFits(own + bytes);
    const attempt = () => this.tryReserving(bytes, this.host.maxBytes() + overdraft);
    return attempt() ? this.freed() : this.until(attempt).then(() => this.freed());
  }

  /** Makes large uploads that would not fit together wait for each other. Returns the function that ends this one. */
  queueUpload(bytes: number): Eventually<() => void> {
    this.checkFits(bytes);
    if (bytes < LARGE_BYTES) return () => {};
    const tryStarting = () => {
      const fits = this.declared + bytes + this.fixed <= this.host.maxBytes();
      if (fits) this.declared += bytes;
      return fits;
    };
    const end = () => {
      this.declared -= bytes;
      this.wake();
    };
    return tryStarting() ? end : this.until(tryStarting).then(() => end);
  }

  wake(): void {
    if (this.waiting.size === 0) return;
    // The wait keeps this from running in the middle of the write that freed the space.
    queueMicrotask(() => {
      for (const retry of this.waiting) retry();
    });
  }

  private get fixed(): number {
    return (
      SPARE_BLOCKS * this.blockBytes + Math.min(this.folderBytes, Math.ceil(this.host.maxBytes() * MAX_FOLDER_SHARE))
    );
  }

  private checkFits(bytes: number): void {
    if (bytes + this.fixed > this.host.maxBytes()) throw tooLarge(bytes + this.fixed, this.host.maxBytes());
  }

  private tryReserving(bytes: number, maxBytes: number): boolean {
    for (let evictions = 0; this.taken + bytes > maxBytes; evictions++) {
      if (this.inUse + this.fixed + bytes > maxBytes || evictions === EVICTIONS_AT_ONCE) return false;
      if (this.host.evictOne()) continue;
      // The entries that are left are all being replaced, so their space will be free once the uploads are done.
      if (this.stored > 0) break;
      return false;
    }
    this.inUse += bytes;
    return true;
  }

  private freed(): Promise<unknown> | undefined {
    return this.taken + this.leaving > this.host.maxBytes() ? this.changes.ended : undefined;
  }

  private until(attempt: () => boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      const retry = () => {
        if (!attempt()) return;
        this.waiting.delete(retry);
        clearTimeout(timer);
        resolve();
      };
      const timer = setTimeout(() => {
        this.waiting.delete(retry);
        reject(
          new Problem(
            'busy',
            `Transfers under way hold the cache's maxBytes (${this.host.maxBytes()}). Try again shortly.`,
          ),
        );
      }, this.maxWaitMs);
      this.waiting.add(retry);
    });
  }
}
