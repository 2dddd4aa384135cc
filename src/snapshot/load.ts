import type { Cache } from '../caches/cache.js';
import { restoreEntry } from '../caches/recovery.js';
import type { Registry } from '../caches/registry.js';
import { type Attributes, decodeAttributes, NO_ATTRIBUTES } from '../store/attributes.js';
import { Key, MAX_KEY_BYTES } from '../store/key.js';
import { LargeValue } from '../store/large-value.js';
import type { Value } from '../store/store.js';
import type { Log } from '../support/log.js';
import { Frame, FrameReader, Unreadable } from './frames.js';
import { type CacheHeader, ENTRY, MAX_FRAMED_VALUE, SAME_ATTRIBUTES } from './layout.js';

const MAX_VALUE_BYTES = 2 ** 28;

/** Streams a snapshot into the registry's empty caches. If it throws, they hold a part of it. */
export function loadSnapshot(file: number, registry: Registry, log: Log): void {
  const frames = new FrameReader(file);
  const seen = new Set<string>();
  let section: Section | undefined;
  for (;;) {
    const { type, payload } = frames.next();
    if (type === Frame.Cache || type === Frame.End) section?.finish();
    if (type === Frame.End) break;
    if (type === Frame.Cache) {
      const header = readHeader(payload);
      demand(!seen.has(header.name), 'a cache comes twice');
      seen.add(header.name);
      const cache = cacheFor(header, registry, log);
      if (cache !== undefined) resume(cache, header);
      section = new Section(header, cache, frames);
    } else if (type === Frame.History && section !== undefined) {
      section.recall(payload);
    } else if (type === Frame.Entries && section !== undefined) {
      section.readEntries(payload);
    } else {
      demand(false, 'a frame is out of place');
    }
  }
  demand(frames.isAtEnd, 'bytes follow its end');
}

function demand(holds: boolean, otherwise: string): void {
  if (!holds) throw new Unreadable(`it is corrupt: ${otherwise}`);
}

function readHeader(payload: Buffer): CacheHeader {
  const header: CacheHeader = JSON.parse(payload.toString());
  const numbers = [header.manualNow, header.lastStamp, header.entries, header.secret[0], header.secret[1]];
  demand(
    numbers.every(Number.isFinite) && /^\w+$/.test(header.life) && typeof header.shape === 'string',
    "a cache's header is wrong",
  );
  return header;
}

/**
 * The configuration and the stored definitions say which caches exist. Only a cache made by a first write is created
 * from the snapshot.
 */
function cacheFor(
  { name, source, given, clock, storage = 'memory' }: CacheHeader,
  registry: Registry,
  log: Log,
): Cache | undefined {
  const cache =
    registry.find(name) ??
    (source === 'file' ? undefined : registry.restore(name, given, source === 'api' ? 'api' : 'write', log));
  if (cache?.settings.clock === clock && cache.settings.storage === storage) return cache;
  log.warn(
    { cache: name },
    `entries not restored: ${cache === undefined ? 'the cache is no longer defined' : 'its clock or its storage has changed'}`,
  );
  return undefined;
}

function resume(cache: Cache, header: CacheHeader): void {
  cache.secret.set(header.secret);
  cache.versions.resume(header.life, header.lastStamp);
  cache.setTime(header.manualNow);
}

/** Reads the frames of one cache. They are checked even if there is no cache to take them. */
class Section {
  private readonly key = new Key();
  private attributes: Attributes = NO_ATTRIBUTES;
  private historyBytes = 0;
  private entries = 0;
  private readonly keepsState: boolean;
  /** The clock is at least this far behind the time of the save. */
  private readonly setBackMs: number;

  constructor(
    private readonly header: CacheHeader,
    private readonly cache: Cache | undefined,
    private readonly frames: FrameReader,
  ) {
    this.keepsState = cache?.ordering.shape === header.shape;
    this.setBackMs =
      cache?.clock.manual === false ? Math.max(0, Number(header.savedAt) - cache.clock.calendar() || 0) : 0;
  }

  recall(part: Buffer): void {
    demand(this.entries === 0, 'a history comes after entries');
    if (this.keepsState) this.cache?.ordering.policy.recall(part, this.historyBytes);
    this.historyBytes += part.length;
  }

  readEntries(payload: Buffer): void {
    const { buffer, byteOffset, length } = payload;
    const view = new DataView(buffer, byteOffset, length);
    for (let at = 0; at < length; this.entries++) {
      const keyLength = view.getUint16(at + ENTRY.keyLength, true);
      const attributesLength = view.getUint16(at + ENTRY.attributesLength, true);
      const valueLength = view.getUint32(at + ENTRY.valueLength, true);
      const state = view.getUint32(at + ENTRY.state, true);
      const version = view.getFloat64(at + ENTRY.version, true);
      const deadline = view.getFloat64(at + ENTRY.deadline, true);
      at += ENTRY.end;
      if (attributesLength !== SAME_ATTRIBUTES) {
        this.attributes =
          attributesLength === 0
            ? NO_ATTRIBUTES
            : decodeAttributes(payload.toString('utf8', at, at + attributesLength));
        at += attributesLength;
      }
      const framed = valueLength <= MAX_FRAMED_VALUE;
      const end = at + keyLength + (framed ? valueLength : 0);
      const fits =
        keyLength > 0 &&
        keyLength <= MAX_KEY_BYTES &&
        valueLength <= MAX_VALUE_BYTES &&
        (framed ? end <= length : end === length);
      demand(fits && version >= 0 && version <= this.header.lastStamp && deadline >= 0, 'an entry is malformed');
      demand(this.key.setBytes(payload, at, keyLength).isUtf8, 'a key is not UTF-8');
      const value: Value = framed
        ? new Uint8Array(buffer, byteOffset + at + keyLength, valueLength)
        : this.readLarge(valueLength);
      if (this.cache !== undefined)
        restoreEntry(this.cache, {
          key: this.key,
          value,
          attributes: this.attributes,
          version,
          deadline: deadline - this.setBackMs,
          state: this.keepsState ? state : undefined,
        });
      if (value instanceof LargeValue) value.release();
      at = end;
    }
  }

  finish(): void {
    demand(this.entries === this.header.entries, 'entries are missing');
  }

  private readLarge(length: number): LargeValue {
    const value = new LargeValue(length);
    for (let at = 0; at < length; ) {
      const { type, payload } = this.frames.next();
      demand(type === Frame.ValuePart && payload.length > 0, 'a large value is cut short');
      value.bytes.set(payload, at);
      at += payload.length;
    }
    return value;
  }
}
