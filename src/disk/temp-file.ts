import { crc32 } from 'node:zlib';
import { MAX_COUNTER_BYTES } from '../store/storage.js';
import { Problem } from '../support/problem.js';
import type { Sink } from '../support/streams.js';
import type { DiskFile } from './file.js';
import type { EntryDescription } from './format.js';
import { CHUNK_BYTES, encodeTrailer, tableBytesOf } from './format.js';
import { recordBytesOf } from './index-log.js';
import {
  closeFile,
  diskProblem,
  inFolder,
  modifiedAtOf,
  openFile,
  renameFile,
  truncateFile,
  writeFully,
} from './system.js';

const WRITE_BYTES = 256 * 1024;
/** One chunk is written while the next is collected. */
export const TEMP_FILE_BUFFER_BYTES = 2 * WRITE_BYTES;
/** A body that comes a few bytes at a time is written before its chunks cost more than they hold. */
const MAX_PARTS = 256;

/** Streams a value into a file that no entry has yet, and takes room for each chunk before it is written. */
export class TempFileSink implements Sink<DiskFile> {
  readonly neverWaits: boolean;
  private readonly seed: number;
  private readonly checksums: number[] = [];
  private checksum: number;
  private parts: Buffer[] = [];
  private written = 0;
  private descriptor?: number;
  private writing?: Promise<void>;
  private isClosed = false;

  /** `slack` is room for a trailer that may grow. */
  constructor(
    private readonly file: DiskFile,
    declared: number | undefined,
    private readonly slack: number,
    private readonly onClose: () => void,
  ) {
    this.neverWaits = (declared ?? Infinity) < WRITE_BYTES;
    this.seed = this.checksum = crc32(file.key);
    file.retain();
  }

  write(chunk: Buffer): Promise<void> | undefined {
    if (this.isClosed) return undefined;
    const { metadata } = this.file;
    for (let at = 0; at < chunk.length; ) {
      const part = chunk.subarray(at, at + CHUNK_BYTES - (metadata.length % CHUNK_BYTES));
      this.checksum = crc32(part, this.checksum);
      metadata.length += part.length;
      at += part.length;
      if (metadata.length % CHUNK_BYTES === 0) this.endChunk();
    }
    this.parts.push(chunk);
    if (metadata.length - this.written < WRITE_BYTES && this.parts.length < MAX_PARTS) return undefined;
    if (this.neverWaits) {
      this.parts = [Buffer.concat(this.parts)];
      return undefined;
    }
    const earlier = this.writing;
    this.flush(metadata.length);
    return earlier;
  }

  async finish(): Promise<DiskFile> {
    const { file, checksums } = this;
    const { metadata } = file;
    if (metadata.length % CHUNK_BYTES !== 0 || metadata.length === 0) this.endChunk();
    const text = metadata.length <= MAX_COUNTER_BYTES ? Buffer.concat(this.parts).toString('latin1') : '';
    metadata.counter = /^-?\d+$/.test(text) ? text : '';
    const table = Buffer.allocUnsafe(tableBytesOf(metadata.length));
    for (let i = 0; i < table.length / 4; i++) table.writeUInt32LE(checksums[i], i * 4);
    metadata.checksum = table.length === 0 ? checksums[0] : crc32(table);
    this.parts.push(table, encodeTrailer(file.drafted as EntryDescription));
    await this.flush(metadata.fileBytes, true);
    return file;
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.parts = [];
    const release = () => {
      this.file.release();
      this.onClose();
    };
    if (this.writing === undefined && this.descriptor === undefined) release();
    else void this.file.enqueue(() => this.closeDescriptor()).then(release, release);
  }

  private endChunk(): void {
    this.checksums.push(this.checksum);
    this.checksum = this.seed;
  }

  /** Writes what has been collected, up to `end`. A failure is also that of every later write. */
  private flush(end: number, isLast = false): Promise<void> {
    const { file, parts, written: position, writing: earlier } = this;
    const { space, path } = file.folder;
    this.parts = [];
    this.written = end;
    const writing = file.enqueue(async () => {
      try {
        if (earlier !== undefined) await earlier;
        if (this.isClosed) return;
        // The index log and its rewrite will have the description too.
        const needed = isLast
          ? space.costOf(end + this.slack) + 2 * (this.slack + recordBytesOf(file.metadata))
          : space.costOf(end);
        const more = needed - file.cost;
        await space.take(more, file.cost);
        file.cost += more;
        this.descriptor ??= await inFolder(path, () => openFile(file.path, 'wx'));
        await writeFully(this.descriptor, parts, position);
        if (isLast && file.length > CHUNK_BYTES) file.metadata.modifiedAt = await modifiedAtOf(this.descriptor);
        if (isLast) await this.closeDescriptor();
        if (this.writing === writing) this.writing = undefined;
      } catch (error) {
        if (!(error instanceof Problem)) file.folder.changes.onFailure(error);
        throw diskProblem(error);
      }
    });
    this.writing = writing;
    return writing;
  }

  private async closeDescriptor(): Promise<void> {
    const { descriptor } = this;
    this.descriptor = undefined;
    if (descriptor !== undefined) await closeFile(descriptor);
  }
}

/** Gives a temporary file its entry's name, and `trailer` in place of the one that it has. */
export async function publish(file: DiskFile, trailer: Buffer | undefined, path: string): Promise<void> {
  const { replacement, metadata } = file;
  if (trailer !== undefined) {
    const descriptor = await openFile(file.path, 'r+');
    try {
      await writeFully(
        descriptor,
        replacement ? [replacement, trailer] : [trailer],
        replacement ? 0 : metadata.fileBytes - trailer.length,
      );
      await truncateFile(descriptor, metadata.fileBytes);
      metadata.modifiedAt = await modifiedAtOf(descriptor);
      file.folder.update(file);
    } finally {
      await closeFile(descriptor);
    }
  }
  await renameFile(file.path, path);
  file.path = path;
}
