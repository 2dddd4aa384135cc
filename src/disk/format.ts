import { crc32 } from 'node:zlib';
import { MAX_KEY_BYTES } from '../store/key.js';

// This file defines how an entry is stored on disk. docs/disk-format.md describes the format.

export const FORMAT_FOLDER = 'disk-v1';
/** Each part of a value of this size has a checksum of its own. */
export const CHUNK_BYTES = 64 * 1024;
const FOOTER_BYTES = 12;
export const MAX_DESCRIPTION_BYTES = 64 * 1024;
const MAGIC = 0x3156444c;
const METADATA_BYTES = 40;
const LENGTHS_BYTES = 4;

/** Memory holds this in place of the value. */
export interface FileMetadata {
  length: number;
  fileBytes: number;
  /** This is the deadline that the file's name holds. */
  deadline: number;
  /** This is the file's time of change when it was last known to be whole, or 0. */
  modifiedAt: number;
  /** This is the checksum of the value or, for a value of several chunks, of the table of their checksums. */
  checksum: number;
  priority: number;
  /** This is the value itself if it is a decimal integer, so that an increment need not read it. */
  counter: string;
}

export interface EntryDescription {
  metadata: FileMetadata;
  epoch: string;
  key: Uint8Array;
  attributes: Buffer;
}

export const tableBytesOf = (length: number): number =>
  length <= CHUNK_BYTES ? 0 : 4 * Math.ceil(length / CHUNK_BYTES);

export const descriptionBytesOf = ({ fileBytes, length }: FileMetadata): number =>
  fileBytes - length - tableBytesOf(length) - FOOTER_BYTES;

export function encodeMetadata(
  metadata: FileMetadata,
  bytes: Buffer = Buffer.allocUnsafe(METADATA_BYTES + metadata.counter.length),
  at = 0,
): Buffer {
  bytes.writeDoubleLE(metadata.length, at);
  bytes.writeDoubleLE(metadata.fileBytes, at + 8);
  bytes.writeDoubleLE(metadata.deadline, at + 16);
  bytes.writeDoubleLE(metadata.modifiedAt, at + 24);
  bytes.writeUInt32LE(metadata.checksum, at + 32);
  bytes.writeUInt32LE(metadata.priority, at + 36);
  if (metadata.counter !== '') bytes.write(metadata.counter, at + METADATA_BYTES, 'latin1');
  return bytes;
}

export const counterIn = (view: Uint8Array): string =>
  view.length > METADATA_BYTES ? String.fromCharCode(...view.subarray(METADATA_BYTES)) : '';

export function decodeMetadata(view: Uint8Array): FileMetadata {
  const bytes = Buffer.from(view.buffer, view.byteOffset, view.length);
  return {
    length: bytes.readDoubleLE(0),
    fileBytes: bytes.readDoubleLE(8),
    deadline: bytes.readDoubleLE(16),
    modifiedAt: bytes.readDoubleLE(24),
    checksum: bytes.readUInt32LE(32),
    priority: bytes.readUInt32LE(36),
    counter: counterIn(view),
  };
}

const sizeOf = ({ metadata, epoch, key, attributes }: EntryDescription) =>
  LENGTHS_BYTES + METADATA_BYTES + metadata.counter.length + epoch.length + key.length + attributes.length;

/** Leaves `before` bytes free in front of the description, and `after` bytes behind it. */
export function encodeDescription(description: EntryDescription, before = 0, after = 0): Buffer {
  const { metadata, epoch, key, attributes } = description;
  const bytes = Buffer.allocUnsafe(before + sizeOf(description) + after);
  let at = bytes.writeUInt8(metadata.counter.length, before);
  at = bytes.writeUInt8(epoch.length, at);
  at = bytes.writeUInt16LE(key.length, at);
  encodeMetadata(metadata, bytes, at);
  at += METADATA_BYTES + metadata.counter.length;
  at += bytes.write(epoch, at, 'latin1');
  bytes.set(key, at);
  bytes.set(attributes, at + key.length);
  return bytes;
}

/** Returns undefined for bytes that are not a valid description. The key and the attributes are views of `bytes`. */
export function decodeDescription(bytes: Buffer): EntryDescription | undefined {
  if (bytes.length < LENGTHS_BYTES + METADATA_BYTES) return undefined;
  const epochStart = LENGTHS_BYTES + METADATA_BYTES + bytes[0];
  const keyStart = epochStart + bytes[1];
  const keyEnd = keyStart + bytes.readUInt16LE(2);
  if (keyEnd > bytes.length || keyEnd === keyStart || keyEnd - keyStart > MAX_KEY_BYTES) return undefined;
  const metadata = decodeMetadata(bytes.subarray(LENGTHS_BYTES, epochStart));
  const epoch = bytes.toString('latin1', epochStart, keyStart);
  if (
    !Number.isSafeInteger(metadata.length) ||
    metadata.length < 0 ||
    !(descriptionBytesOf(metadata) > 0) ||
    !/^\w+$/.test(epoch)
  )
    return undefined;
  return { metadata, epoch, key: bytes.subarray(keyStart, keyEnd), attributes: bytes.subarray(keyEnd) };
}

/** What ends a file: its description and a footer. It sets the metadata's `fileBytes`. */
export function encodeTrailer(description: EntryDescription): Buffer {
  const { metadata } = description;
  const size = sizeOf(description);
  metadata.fileBytes = metadata.length + tableBytesOf(metadata.length) + size + FOOTER_BYTES;
  const bytes = encodeDescription(
    { ...description, metadata: { ...metadata, deadline: 0, modifiedAt: 0 } },
    0,
    FOOTER_BYTES,
  );
  bytes.writeUInt32LE(size, size);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, size)), size + 4);
  bytes.writeUInt32LE(MAGIC, size + 8);
  return bytes;
}

/** Returns the length of the trailer at the end of `tail`, or 0 if there is none. */
export function trailerBytesIn(tail: Buffer): number {
  if (tail.length < FOOTER_BYTES || tail.readUInt32LE(tail.length - 4) !== MAGIC) return 0;
  const size = tail.readUInt32LE(tail.length - FOOTER_BYTES);
  return size <= MAX_DESCRIPTION_BYTES ? size + FOOTER_BYTES : 0;
}

export function decodeTrailer(tail: Buffer): EntryDescription | undefined {
  const size = trailerBytesIn(tail);
  if (size === 0 || size > tail.length) return undefined;
  const bytes = tail.subarray(tail.length - size, tail.length - FOOTER_BYTES);
  return crc32(bytes) === tail.readUInt32LE(tail.length - 8) ? decodeDescription(bytes) : undefined;
}

/** A file is named by its version and its deadline, so that a write, a touch and a delete are each one atomic step. */
export function fileNameOf(version: number, deadline: number, isManual: boolean): string {
  return deadline === Infinity ? `${version}` : `${version}${isManual ? 'm' : 'w'}${deadline}`;
}

export function readFileName(name: string): { version: number; deadline: number; isManual: boolean } | undefined {
  const parts = /^(\d{1,16})(?:([mw])(.+))?$/.exec(name);
  if (parts === null) return undefined;
  const [version, deadline, isManual] = [Number(parts[1]), Number(parts[3] ?? Infinity), parts[2] === 'm'];
  return !Number.isNaN(deadline) && fileNameOf(version, deadline, isManual) === name
    ? { version, deadline, isManual }
    : undefined;
}

export const TEMP_PREFIX = 'draft-';
export const TOMBSTONES_NAME = 'removed';
