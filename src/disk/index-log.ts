import { randomBytes } from 'node:crypto';
import { readSync } from 'node:fs';
import { appendFile } from 'node:fs/promises';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import type { EntryDescription, FileMetadata } from './format.js';
import {
  decodeDescription,
  descriptionBytesOf,
  encodeDescription,
  MAX_DESCRIPTION_BYTES,
  TEMP_PREFIX,
} from './format.js';
import type { Space } from './space.js';
import { removeFile, renameFile } from './system.js';

export const LOG_NAME = 'index';
const HEAD_BYTES = 16;
const FLUSH_MS = 100;
const READ_BYTES = 2 ** 20;

export const recordBytesOf = (metadata: FileMetadata): number => HEAD_BYTES + descriptionBytesOf(metadata);

export function encodeRecord(version: number, description: EntryDescription): Buffer {
  const record = encodeDescription(description, HEAD_BYTES);
  record.writeUInt32LE(record.length, 0);
  record.writeDoubleLE(version, 8);
  record.writeUInt32LE(crc32(record.subarray(8)), 4);
  return record;
}

export const decodeRecord = (record: Buffer): EntryDescription | undefined =>
  decodeDescription(record.subarray(HEAD_BYTES));

/** Visits the records up to the first that is torn or damaged, and says where that starts. */
export function scanLog(descriptor: number, visit: (version: number, offset: number, length: number) => void): number {
  const buffer = Buffer.allocUnsafe(READ_BYTES);
  for (let offset = 0; ; ) {
    const end = readSync(descriptor, buffer, 0, READ_BYTES, offset);
    let at = 0;
    while (at + HEAD_BYTES <= end) {
      const length = buffer.readUInt32LE(at);
      const isSound = length > HEAD_BYTES && length <= HEAD_BYTES + MAX_DESCRIPTION_BYTES && at + length <= end;
      if (!isSound || crc32(buffer.subarray(at + 8, at + length)) !== buffer.readUInt32LE(at + 4)) break;
      visit(buffer.readDoubleLE(at + 8), offset + at, length);
      at += length;
    }
    if (at === 0) return offset;
    offset += at;
  }
}

/**
 * Holds copies of the files' descriptions, so that a start need not open each file. Only the folder says which entries
 * exist. No response waits for this log, and whatever it lacks is read from the files.
 */
export class IndexLog {
  private readonly path: string;
  private pending: Buffer[] = [];
  private isStale = false;
  private timer?: NodeJS.Timeout;
  private writing?: Promise<void>;

  /** `records` yields the records of the current entries, a few at a time. */
  constructor(
    private readonly folder: string,
    private readonly space: Space,
    private readonly records: () => Iterable<Buffer[]>,
  ) {
    this.path = join(folder, LOG_NAME);
  }

  add(record: Buffer): void {
    this.pending.push(record);
    this.space.logBytes += record.length;
    this.timer ??= setTimeout(() => this.flush(), FLUSH_MS).unref();
  }

  /** Rewrites the log once most of it describes files that are gone. */
  review(): void {
    if (this.isStale || this.space.logBytes <= 2 * this.space.liveLogBytes) return;
    this.isStale = true;
    void this.flush();
  }

  flush(): Promise<void> {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.writing ??= this.writeAll();
    return this.writing;
  }

  private async writeAll(): Promise<void> {
    // The wait keeps this from running in the middle of a change to the cache.
    await undefined;
    while (this.isStale || this.pending.length > 0) {
      // A log that a failed write has torn is cut there at the next start.
      await (this.isStale ? this.rewrite() : append(this.path, this.pending.splice(0))).catch(() => {});
    }
    this.writing = undefined;
  }

  /** The old log stands until the new one is whole, so that a crash meanwhile does not slow the next start. */
  private async rewrite(): Promise<void> {
    const { space, path } = this;
    const tempPath = join(this.folder, `${TEMP_PREFIX}${LOG_NAME}-${randomBytes(4).toString('hex')}`);
    const { logBytes: obsolete, liveLogBytes: live } = space;
    let written = 0;
    this.pending = [];
    try {
      for (const records of this.records()) written += await append(tempPath, records);
      await (written > 0 ? renameFile(tempPath, path) : removeFile(path));
    } catch {
      written = 0;
      await Promise.allSettled([removeFile(tempPath), removeFile(path)]);
    }
    space.logBytes += written - obsolete;
    space.wake();
    this.isStale = false;
    if (space.liveLogBytes !== live) this.review();
  }
}

async function append(path: string, records: Buffer[]): Promise<number> {
  const bytes = Buffer.concat(records);
  if (bytes.length > 0) await appendFile(path, bytes, { mode: 0o600 });
  return bytes.length;
}
