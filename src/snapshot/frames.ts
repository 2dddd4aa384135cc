import { readSync, writeSync } from 'node:fs';
import { crc32 } from 'node:zlib';

// This file defines the frames of a snapshot. docs/snapshot-format.md describes the format.

export const FORMAT_VERSION = 2;
const MAGIC = Buffer.from('LARDER\r\n');
const FILE_HEADER_BYTES = 12;
const FRAME_HEADER_BYTES = 12;
export const MAX_FRAME_BYTES = 2 ** 20;

export enum Frame {
  Cache = 1,
  History = 2,
  Entries = 3,
  ValuePart = 4,
  End = 5,
}

/** The snapshot cannot be trusted, or is from a later release. */
export class Unreadable extends Error {}

/** Each checksum carries on from the one before, so a frame that is lost, repeated or moved shows too. */
function checksumOf(header: Buffer, payload: Uint8Array, previous: number): number {
  const ofHeader = crc32(header.subarray(0, 8), previous);
  return payload.length === 0 ? ofHeader : crc32(payload, ofHeader);
}

export class FrameWriter {
  private checksum = 0;
  private readonly header = Buffer.alloc(FRAME_HEADER_BYTES);

  constructor(private readonly file: number) {
    const start = Buffer.concat([MAGIC], FILE_HEADER_BYTES);
    start.writeUInt32LE(FORMAT_VERSION, MAGIC.length);
    this.writeAll(start);
  }

  write(type: Frame, payload: Uint8Array): void {
    this.header.writeUInt32LE(type, 0);
    this.header.writeUInt32LE(payload.length, 4);
    this.checksum = checksumOf(this.header, payload, this.checksum);
    this.header.writeUInt32LE(this.checksum, 8);
    this.writeAll(this.header);
    this.writeAll(payload);
  }

  /** Writes the bytes in as many frames as it takes, and no frame if there are no bytes. */
  writeInParts(type: Frame, bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; at += MAX_FRAME_BYTES)
      this.write(type, bytes.subarray(at, at + MAX_FRAME_BYTES));
  }

  private writeAll(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; ) at += writeSync(this.file, bytes, at);
  }
}

export class FrameReader {
  private checksum = 0;
  private position = 0;
  private readonly header = Buffer.alloc(FRAME_HEADER_BYTES);
  private readonly buffer = Buffer.alloc(MAX_FRAME_BYTES);

  constructor(private readonly file: number) {
    const start = this.fill(Buffer.alloc(FILE_HEADER_BYTES));
    if (!start.subarray(0, MAGIC.length).equals(MAGIC)) throw new Unreadable('it is not a Larder snapshot');
    const version = start.readUInt32LE(MAGIC.length);
    if (version > FORMAT_VERSION)
      throw new Unreadable(`its format is version ${version}, newer than this release's ${FORMAT_VERSION}`);
    if (version < 1) throw new Unreadable('it is corrupt: there is no version 0');
  }

  /** The payload is valid until the next call. */
  next(): { type: Frame; payload: Buffer } {
    const at = this.position;
    const length = this.fill(this.header).readUInt32LE(4);
    if (length > MAX_FRAME_BYTES) throw new Unreadable(`it is corrupt: the frame at byte ${at} is too long`);
    const payload = this.fill(this.buffer.subarray(0, length));
    this.checksum = checksumOf(this.header, payload, this.checksum);
    if (this.checksum !== this.header.readUInt32LE(8))
      throw new Unreadable(`it is corrupt: the checksum at byte ${at} is wrong`);
    return { type: this.header.readUInt32LE(0), payload };
  }

  get isAtEnd(): boolean {
    return readSync(this.file, this.header, 0, 1, this.position) === 0;
  }

  private fill(target: Buffer): Buffer {
    for (let at = 0; at < target.length; ) {
      const read = readSync(this.file, target, at, target.length - at, this.position);
      if (read === 0) throw new Unreadable(`it is torn: it ends early, at byte ${this.position}`);
      at += read;
      this.position += read;
    }
    return target;
  }
}
