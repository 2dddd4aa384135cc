import { crc32 } from 'node:zlib';
import { LostValueError } from '../store/storage.js';
import { borrowBuffer, returnBuffer } from '../support/buffer-pool.js';
import { messageOf } from '../support/problem.js';
import type { Source } from '../support/streams.js';
import { checksumOf } from './checksum.js';
import type { FileMetadata } from './format.js';
import { CHUNK_BYTES, tableBytesOf } from './format.js';
import { closeFile, diskProblem, isShortage, modifiedAtOf, openFile, readFileStart, readFully } from './system.js';

const VERIFIED_AT_ONCE = 4 * CHUNK_BYTES;

/** A file, as its readers know it. */
interface Readable {
  readonly path: string;
  readonly key: string;
  readonly metadata: FileMetadata;
}

export interface OpenFile {
  descriptor: number;
  /** Each chunk's checksum, if there are several. */
  table?: Buffer;
}

/** This is what a reader needs of a file that it holds. */
export interface HeldFile extends Readable {
  readAt(target: Buffer, position: number): Promise<void>;
  lose(cause: unknown): void;
  release(): void;
}

const damaged = () => new LostValueError('it is damaged');

export async function readChunks(file: Readable, opened: OpenFile, target: Buffer, position: number): Promise<void> {
  if (!(await readFully(opened.descriptor, target, position))) throw damaged();
  verify(file, opened.table, target, position);
}

export async function readSmallFile(file: Readable, target: Buffer): Promise<void> {
  if ((await readFileStart(file.path, target)) < target.length) throw damaged();
  verify(file, undefined, target, 0);
}

/** A checksum starts from that of the key, so that one entry's file cannot pass for another's. */
function verify({ key, metadata }: Readable, table: Buffer | undefined, target: Buffer, position: number): void {
  const seed = crc32(key);
  for (let at = 0; at < target.length; at += CHUNK_BYTES) {
    const expected = table?.readUInt32LE(((position + at) / CHUNK_BYTES) * 4) ?? metadata.checksum;
    if (checksumOf(target.subarray(at, at + CHUNK_BYTES), seed) !== expected) throw damaged();
  }
}

/**
 * A long value is sent while it is read, when it is too late to call it a miss. So one whose file has been touched is
 * read through first, and its `modifiedAt` is then brought up to date.
 */
export async function openChecked(file: Readable): Promise<OpenFile> {
  const { metadata } = file;
  const descriptor = await openFile(file.path, 'r');
  if (metadata.length <= CHUNK_BYTES) return { descriptor };
  try {
    const table = Buffer.allocUnsafe(tableBytesOf(metadata.length));
    const [isWhole, mtimeMs] = await Promise.all([
      readFully(descriptor, table, metadata.length),
      modifiedAtOf(descriptor),
    ]);
    if (!isWhole || crc32(table) !== metadata.checksum) throw damaged();
    if (mtimeMs !== metadata.modifiedAt) await readThrough(file, { descriptor, table });
    metadata.modifiedAt = mtimeMs;
    return { descriptor, table };
  } catch (error) {
    await closeFile(descriptor);
    throw error;
  }
}

async function readThrough(file: Readable, opened: OpenFile): Promise<void> {
  const { length } = file.metadata;
  const buffer = borrowBuffer(VERIFIED_AT_ONCE);
  for (let at = 0; at < length; at += VERIFIED_AT_ONCE)
    await readChunks(file, opened, buffer.subarray(0, Math.min(VERIFIED_AT_ONCE, length - at)), at);
  returnBuffer(buffer);
}

/** Reads a range of a value in whole chunks, and gives no byte of one whose checksum is wrong. */
export class FileReader implements Source {
  readonly length: number;
  readonly span: number;
  private readonly spanEnd: number;

  constructor(
    private readonly file: HeldFile,
    private position: number,
    private readonly end: number,
  ) {
    this.length = end - position;
    this.spanEnd = Math.min(file.metadata.length, Math.ceil(end / CHUNK_BYTES) * CHUNK_BYTES);
    this.span = this.spanEnd - this.chunkStart;
  }

  async read(buffer: Buffer): Promise<Buffer> {
    const { file, position, chunkStart } = this;
    const chunks = buffer.subarray(0, Math.min(buffer.length, this.spanEnd - chunkStart));
    try {
      await file.readAt(chunks, chunkStart);
    } catch (error) {
      if (isShortage(error)) throw diskProblem(error);
      file.lose(error);
      throw new LostValueError(messageOf(error));
    }
    this.position = Math.min(this.end, chunkStart + chunks.length);
    return chunks.subarray(position - chunkStart, this.position - chunkStart);
  }

  close(): void {
    this.file.release();
  }

  private get chunkStart(): number {
    return this.position - (this.position % CHUNK_BYTES);
  }
}
