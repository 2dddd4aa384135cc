import { cellBytesOf, type Segment, SizeClass, sizeClassOf } from './arena.js';
import { type Attributes, encodeAttributes, TypeTable } from './attributes.js';
import { HashIndex } from './hash-index.js';
import type { Key } from './key.js';
import { LargeValue } from './large-value.js';
import { type Meter, NONE } from './memory.js';
import { type SlotFollower, Slots } from './slots.js';
import { LINK_BYTES, TagIndex } from './tag-index.js';

/** A longer value gets a buffer of its own. */
export const MAX_INLINE_VALUE = 256 * 1024;
/** This is a slot's row, its place in the index and its links in a policy. */
const SLOT_BYTES = 28;

// A record is four words, then the key, the value unless it is large, and any attributes that are not shared.
const OWNER = 0;
const VALUE_LENGTH = 1;
const VERSION_LOW = 2;
const VERSION_HIGH = 3;
const HEADER_BYTES = 16;
const VERSION_SPLIT = 2 ** 28;
// Inline attributes start with their count of tags (2 bytes) and their length (2), then each tag's link (4).
const ATTRIBUTES_HEADER_BYTES = 4;

// A slot's first word holds the size class (8 bits), the type id (8) and the key's length; its second, the cell.
const TYPE_SHIFT = 8;
const KEY_LENGTH_SHIFT = 16;

export type Value = Uint8Array | LargeValue;
export const bytesOf = <Bytes extends Uint8Array>(value: Bytes | LargeValue): Bytes | Buffer =>
  value instanceof LargeValue ? value.bytes : value;

/** One cache's keys and values, outside the JavaScript heap. It knows nothing of order, limits or time. */
export class Store {
  readonly index: HashIndex;
  readonly slots: Slots;
  readonly tagged: TagIndex;
  /** This is what the entries cost: their records and slots. */
  bytes = 0;
  /** This counts only keys and values. */
  payloadBytes = 0;
  private readonly classes: SizeClass[] = [];
  private readonly largeValues = new Map<number, LargeValue>();
  private readonly types = new TypeTable();

  // This is the record that `locate` last found.
  private segment!: Segment;
  private offset = 0;
  private shape = 0;

  constructor(
    private readonly meter: Meter,
    follower: SlotFollower,
  ) {
    this.index = new HashIndex(meter);
    this.tagged = new TagIndex(meter, (slot, position, link) => {
      this.locate(slot);
      this.segment.writeInt32(link, this.linkOffset(position));
    });
    this.slots = new Slots(meter, {
      resize: (slots) => {
        this.index.resize(slots);
        follower.resize(slots);
      },
      move: (from, to) => {
        this.renumber(from, to);
        follower.move(from, to);
      },
    });
  }

  get size(): number {
    return this.slots.used;
  }

  find(key: Key, hash: number): number {
    for (let slot = this.index.first(hash); slot !== NONE; slot = this.index.next(slot)) {
      this.locate(slot);
      if (this.keyLength === key.length && this.keyBegins(key)) return slot;
    }
    return NONE;
  }

  /**
   * Adds a key that is not stored, or rewrites the entry in `existing`. The bytes are copied, unless they are a
   * LargeValue.
   */
  write(existing: number, key: Key, hash: number, value: Value, attributes: Attributes, version: number): number {
    const typeId = this.types.idOf(attributes);
    const inline = typeId === TypeTable.INLINE ? this.types.encode(attributes) : undefined;
    const keptLinks = existing === NONE || inline === undefined ? undefined : this.linksIfSame(existing, inline);
    let slot = existing;
    if (slot === NONE) {
      slot = this.slots.take();
      this.index.add(slot, hash);
    } else {
      this.freeRecord(slot, keptLinks !== undefined);
    }
    const bytes = bytesOf(value);
    const tagCount = attributes.tags?.length ?? 0;
    const sizeClass = sizeClassOf(recordBytes(key.length, bytes.length, inline, tagCount));
    const cell = this.classOf(sizeClass).allocate();
    const rows = this.slots.rows.data;
    rows[slot * 2] = sizeClass | (typeId << TYPE_SHIFT) | (key.length << KEY_LENGTH_SHIFT);
    rows[slot * 2 + 1] = cell;

    this.locate(slot);
    const { words } = this.segment;
    const start = this.offset >>> 2;
    const versionHigh = Math.floor(version / VERSION_SPLIT);
    words[start + OWNER] = slot;
    words[start + VALUE_LENGTH] = bytes.length;
    words[start + VERSION_LOW] = version - versionHigh * VERSION_SPLIT;
    words[start + VERSION_HIGH] = versionHigh;
    for (let i = 0; i * 4 < key.length; i++) words[start + HEADER_BYTES / 4 + i] = key.words[i];
    if (bytes.length > MAX_INLINE_VALUE) this.keepLarge(slot, value);
    else this.segment.bytes.set(bytes, this.valueStart);
    if (inline !== undefined) this.writeAttributes(slot, inline, attributes.tags, keptLinks);

    this.bytes += entryCost(sizeClass, bytes.length, tagCount);
    this.payloadBytes += key.length + bytes.length;
    return slot;
  }

  remove(slot: number): void {
    this.freeRecord(slot);
    this.index.remove(slot);
    this.slots.free(slot);
  }

  keyOf(slot: number): string {
    this.locate(slot);
    return this.segment.bytes.toString('utf8', this.offset + HEADER_BYTES, this.valueStart);
  }

  keyStartsWith(slot: number, prefix: Key): boolean {
    this.locate(slot);
    return this.keyLength >= prefix.length && this.keyBegins(prefix);
  }

  keyLengthOf(slot: number): number {
    return this.slots.rows.data[slot * 2] >>> KEY_LENGTH_SHIFT;
  }

  valueLengthOf(slot: number): number {
    this.locate(slot);
    return this.valueLength;
  }

  versionOf(slot: number): number {
    this.locate(slot);
    const { words } = this.segment;
    return words[(this.offset >>> 2) + VERSION_HIGH] * VERSION_SPLIT + words[(this.offset >>> 2) + VERSION_LOW];
  }

  /** This is quicker than `attributesOf`, but only the type and the encoding are sure to be present. */
  typeOf(slot: number): Attributes {
    return this.attributesOf(slot, true);
  }

  attributesOf(slot: number, typeOnly = false): Attributes {
    const typeId = (this.slots.rows.data[slot * 2] >>> TYPE_SHIFT) & 0xff;
    if (typeId !== TypeTable.INLINE) return this.types.attributesOf(typeId);
    this.locate(slot);
    const { bytes } = this.segment;
    const start = this.linkOffset(this.tagCount);
    const end = start + this.segment.readUint16(this.attributesStart + 2);
    return typeOnly ? this.types.decodeType(bytes, start, end) : this.types.decode(bytes, start, end);
  }

  /** Retain the result to keep it past the next change to the store. */
  largeValueOf(slot: number): LargeValue | undefined {
    return this.largeValues.get(slot);
  }

  /** Returns a copy of the value. */
  copyOf(slot: number): Buffer {
    const copy = Buffer.allocUnsafe(this.valueLengthOf(slot));
    copy.set(this.viewOf(slot));
    return copy;
  }

  textOf(slot: number, encoding: BufferEncoding): string {
    const length = this.valueLengthOf(slot);
    if (length > MAX_INLINE_VALUE) return (this.largeValues.get(slot) as LargeValue).bytes.toString(encoding);
    return this.segment.bytes.toString(encoding, this.valueStart, this.valueStart + length);
  }

  /** Returns the value in place. The view is valid only until the next change to the store. */
  viewOf(slot: number): Uint8Array {
    const length = this.valueLengthOf(slot);
    if (length > MAX_INLINE_VALUE) return (this.largeValues.get(slot) as LargeValue).bytes;
    return new Uint8Array(this.segment.buffer, this.valueStart, length);
  }

  /** Copies the key, and after it the value unless that is large. Returns where the copy ends. */
  copyKeyAndValue(slot: number, target: Uint8Array, at: number): number {
    this.locate(slot);
    const length = this.attributesStart - this.offset - HEADER_BYTES;
    target.set(new Uint8Array(this.segment.buffer, this.offset + HEADER_BYTES, length), at);
    return at + length;
  }

  private locate(slot: number): void {
    const rows = this.slots.rows.data;
    const shape = rows[slot * 2];
    const cell = rows[slot * 2 + 1];
    const sizeClass = this.classes[shape & 0xff];
    this.shape = shape;
    this.segment = sizeClass.segmentOf(cell);
    this.offset = sizeClass.offsetOf(cell);
  }

  private get keyLength(): number {
    return this.shape >>> KEY_LENGTH_SHIFT;
  }

  private get valueLength(): number {
    return this.segment.words[(this.offset >>> 2) + VALUE_LENGTH];
  }

  private get valueStart(): number {
    return this.offset + HEADER_BYTES + this.keyLength;
  }

  private get attributesStart(): number {
    const length = this.valueLength;
    return this.valueStart + (length > MAX_INLINE_VALUE ? 0 : length);
  }

  private get tagCount(): number {
    if (((this.shape >>> TYPE_SHIFT) & 0xff) !== TypeTable.INLINE) return 0;
    return this.segment.readUint16(this.attributesStart);
  }

  private linkOffset(position: number): number {
    return this.attributesStart + ATTRIBUTES_HEADER_BYTES + position * 4;
  }

  private linkAt(position: number): number {
    return this.segment.readInt32(this.linkOffset(position));
  }

  private keyBegins(key: Key): boolean {
    const { words, bytes } = this.segment;
    const start = this.offset + HEADER_BYTES;
    const wholeWords = key.length >>> 2;
    for (let i = 0; i < wholeWords; i++) if (words[(start >>> 2) + i] !== key.words[i]) return false;
    for (let i = wholeWords * 4; i < key.length; i++) if (bytes[start + i] !== key.bytes[i]) return false;
    return true;
  }

  private classOf(sizeClass: number): SizeClass {
    this.classes[sizeClass] ??= new SizeClass(sizeClass, this.meter, (owner, cell) => {
      this.slots.rows.data[owner * 2 + 1] = cell;
    });
    return this.classes[sizeClass];
  }

  private keepLarge(slot: number, value: Value): void {
    const large = value instanceof LargeValue ? value.retain() : new LargeValue(value.length);
    if (!(value instanceof LargeValue)) large.bytes.set(value);
    this.largeValues.set(slot, large);
    this.meter.add(LargeValue.costOf(large.bytes.length));
  }

  /** An entry that is rewritten with the same attributes keeps its links in the tag index. */
  private linksIfSame(slot: number, encoded: Buffer): number[] | undefined {
    this.locate(slot);
    const { segment, tagCount } = this;
    if (tagCount === 0 || segment.readUint16(this.attributesStart + 2) !== encoded.length) return undefined;
    const start = this.linkOffset(tagCount);
    for (let i = 0; i < encoded.length; i++) if (segment.bytes[start + i] !== encoded[i]) return undefined;
    const links: number[] = [];
    for (let position = 0; position < tagCount; position++) links.push(this.linkAt(position));
    return links;
  }

  private writeAttributes(slot: number, encoded: Buffer, tags: readonly string[] = [], links?: number[]): void {
    const { segment } = this;
    const start = this.attributesStart;
    segment.writeUint16(tags.length, start);
    segment.writeUint16(encoded.length, start + 2);
    for (let position = 0; position < tags.length; position++)
      segment.writeInt32(
        links?.[position] ?? this.tagged.add(slot, position, tags[position]),
        this.linkOffset(position),
      );
    segment.bytes.set(encoded, this.linkOffset(tags.length));
  }

  private freeRecord(slot: number, keepsLinks = false): void {
    this.locate(slot);
    const { valueLength, tagCount } = this;
    const sizeClass = this.shape & 0xff;
    this.bytes -= entryCost(sizeClass, valueLength, tagCount);
    this.payloadBytes -= this.keyLength + valueLength;
    if (valueLength > MAX_INLINE_VALUE) {
      this.largeValues.get(slot)?.release();
      this.largeValues.delete(slot);
      this.meter.add(-LargeValue.costOf(valueLength));
    }
    for (let position = 0; position < tagCount && !keepsLinks; position++) {
      // A removal can renumber any link, this entry's too.
      this.locate(slot);
      this.tagged.remove(this.linkAt(position));
    }
    this.classes[sizeClass].free(this.slots.rows.data[slot * 2 + 1]);
  }

  private renumber(from: number, to: number): void {
    this.index.move(from, to);
    this.locate(to);
    this.segment.words[(this.offset >>> 2) + OWNER] = to;
    for (let position = this.tagCount - 1; position >= 0; position--) this.tagged.setSlot(this.linkAt(position), to);
    if (this.valueLength > MAX_INLINE_VALUE) {
      this.largeValues.set(to, this.largeValues.get(from) as LargeValue);
      this.largeValues.delete(from);
    }
  }
}

/** Returns what an entry adds to a store's `bytes`, less its attributes and rounding. */
export const roughCostOf = (keyLength: number, valueLength: number): number =>
  SLOT_BYTES + HEADER_BYTES + keyLength + valueLength;

/** Returns the most that such an entry adds to a store's `bytes`. */
export function maxCostOf(keyLength: number, valueLength: number, attributes: Attributes): number {
  const tagCount = attributes.tags?.length ?? 0;
  const bytes = recordBytes(keyLength, valueLength, encodeAttributes(attributes), tagCount);
  return entryCost(sizeClassOf(bytes), valueLength, tagCount);
}

function recordBytes(keyLength: number, valueLength: number, attributes: Buffer | undefined, tagCount: number): number {
  const attributeBytes = attributes === undefined ? 0 : ATTRIBUTES_HEADER_BYTES + tagCount * 4 + attributes.length;
  return HEADER_BYTES + keyLength + (valueLength > MAX_INLINE_VALUE ? 0 : valueLength) + attributeBytes;
}

function entryCost(sizeClass: number, valueLength: number, tagCount: number): number {
  const large = valueLength > MAX_INLINE_VALUE ? LargeValue.costOf(valueLength) : 0;
  return SLOT_BYTES + cellBytesOf(sizeClass) + large + tagCount * LINK_BYTES;
}
