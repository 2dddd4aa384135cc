import { crc32 } from 'node:zlib';
import { MAX_COUNTER_BYTES } from '../store/storage.js';
import { freeBuffers } from '../support/buffer-pool.js';
import { Problem } from '../support/problem.js';
import type { Sink } from '../support/streams.js';
import { checksumOf } from './checksum.js';
import type { DiskFile } from './file.js';
import type { EntryDescription } from './format.js';
import { CHUNK_BYTES, encodeTrailer, tableBytesOf } from './format.js';
import { recordBytesOf } from './index-log.js';
import { closeFile, createFile, diskProblem, inFolder, modifiedAtOf, openFile, writeFully } from './system.js';

const WRITE_BYTES = 256 * 1024;
/** When memory is short, a value is written in parts so small that the limit on connections bounds them. */
const UNBUFFERED_WRITE_BYTES = 8 * 1024;
/** One part is written while the next is collected. */
export const BUFFER_BYTES = 2 * WRITE_BYTES;
/** A body that arrives a few bytes at a time is written before its chunks cost more memory than they hold. */
const MAX_PARTS = 256;

export interface TempFileOptions {
  declared: number | undefined;
  /** Whether memory has been reserved for its buffers. */
  isBuffered: boolean;
  /** How far it may go over maxBytes, because it replaces an entry beside which it does not fit. */
  overdraft: number;
  checkLength(bytes: number): void;
  onClose(): void;
}

/** Streams a value into a temporary file. It reserves disk space for each part just before it writes it. */
export class TempFileSink implements Sink<DiskFile> {
  readonly neverWaits: boolean;
  private readonly writeBytes: number;
  private readonly seed: number;
  private readonly checksums: number[] = [];
  private checksum: number;
  private parts: Buffer[] = [];
  /** These parts are freed as soon as they are written. */
  private disposable: Buffer[] = [];
  private written = 0;
  private descriptor?: number;
  private writing?: Promise<void>;
  private isClosed = false;

  constructor(
    private readonly file: DiskFile,
    private readonly options: TempFileOptions,
  ) {
    this.writeBytes = options.isBuffered ? WRITE_BYTES : UNBUFFERED_WRITE_BYTES;
    this.neverWaits = (options.declared ?? Infinity) < this.writeBytes;
    this.seed = this.checksum = crc32(file.key);
    file.retain();
  }

  write(chunk: Buffer, isDisposable = false): Promise<void> | undefined {
    if (this.isClosed) return undefined;
    const { metadata } = this.file;
    if (this.options.declared === undefined) this.options.checkLength(metadata.length + chunk.length);
    for (let at = 0; at < chunk.length; ) {
      const part = chunk.subarray(at, at + CHUNK_BYTES - (metadata.length % CHUNK_BYTES));
      this.checksum = checksumOf(part, this.checksum);
      metadata.length += part.length;
      at += part.length;
      if (metadata.length % CHUNK_BYTES === 0) this.endChunk();
    }
    this.parts.push(chunk);
    if (isDisposable) this.disposable.push(chunk);
    if (metadata.length - this.written < this.writeBytes && this.parts.length < MAX_PARTS) return undefined;
    if (this.neverWaits) {
      this.parts = [Buffer.concat(this.parts)];
      this.disposable = [];
      return undefined;
    }
    // The last part is left for `finish`, which writes it together with the trailer.
    if (metadata.length === this.options.declared) return undefined;
    const earlier = this.writing;
    const own = this.flush(metadata.length);
    return this.options.isBuffered ? earlier : own;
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
    this.parts.push(table, encodeTrailer(file.description as EntryDescription));
    await this.flush(metadata.fileBytes, true);
    return file;
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.parts = [];
    this.disposable = [];
    const release = () => {
      this.file.release();
      this.options.onClose();
    };
    if (this.writing === undefined && this.descriptor === undefined) release();
    else void this.file.enqueue(() => this.closeDescriptor()).then(release, release);
  }

  private endChunk(): void {
    this.checksums.push(this.checksum);
    this.checksum = this.seed;
  }

  /** Writes what has been collected, up to `end`. If that fails, every later write fails too. */
  private flush(end: number, isLast = false): Promise<void> {
    const { file, parts, disposable, options, written: position, writing: earlier } = this;
    const { space, changes, withSpace } = file.folder;
    this.parts = [];
    this.disposable = [];
    this.written = end;
    const writing = file.enqueue(async () => {
      try {
        if (earlier !== undefined) await earlier;
        if (this.isClosed) return;
        // The index log holds the description up to twice, and its next rewrite once more.
        const more = space.costOf(end) + (isLast ? 3 * recordBytesOf(file.metadata) : 0) - file.cost;
        await space.reserve(more, file.cost, options.overdraft);
        file.cost += more;
        await withSpace(Math.max(end, options.declared ?? 0) - position, () =>
          this.writeParts(parts, position, isLast),
        );
        freeBuffers(disposable);
        if (isLast && this.descriptor !== undefined) await this.closeDescriptor();
        if (this.writing === writing) this.writing = undefined;
      } catch (error) {
        if (!(error instanceof Problem)) changes.onFailure(error);
        throw diskProblem(error);
      }
    });
    this.writing = writing;
    return writing;
  }

  /** This may be called again with the same parts, after space has been freed. */
  private async writeParts(parts: Buffer[], position: number, isLast: boolean): Promise<void> {
    const { path, metadata, folder } = this.file;
    if (position === 0 && isLast && metadata.length <= CHUNK_BYTES) {
      await inFolder(folder.path, () => createFile(path, parts));
      return;
    }
    this.descriptor ??= await inFolder(folder.path, () => openFile(path, 'w'));
    await writeFully(this.descriptor, parts, position);
    if (isLast && metadata.length > CHUNK_BYTES) metadata.modifiedAt = await modifiedAtOf(this.descriptor);
  }

  private async closeDescriptor(): Promise<void> {
    const { descriptor } = this;
    this.descriptor = undefined;
    if (descriptor !== undefined) await closeFile(descriptor);
  }
}
