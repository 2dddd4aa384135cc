import type { Cache } from '../caches/cache.js';
import type { Member, Registry } from '../caches/registry.js';
import { type Attributes, encodeAttributes } from '../store/attributes.js';
import { Frame, FrameWriter, MAX_FRAME_BYTES } from './frames.js';
import { type CacheHeader, ENTRY, MAX_FRAMED_VALUE, SAME_ATTRIBUTES } from './layout.js';

/** Streams every cache to a file, through one buffer. Nothing may change them meanwhile. Returns the entries written. */
export function saveSnapshot(file: number, registry: Registry): number {
  const frames = new FrameWriter(file);
  const buffer = Buffer.alloc(MAX_FRAME_BYTES);
  let entries = 0;
  for (const member of registry.members.values()) {
    const { cache } = member;
    while (cache.ordering.step());
    frames.write(Frame.Cache, Buffer.from(JSON.stringify(headerOf(member))));
    frames.writeInParts(Frame.History, cache.ordering.policy.history());
    writeEntries(frames, buffer, cache);
    entries += cache.store.size;
  }
  frames.write(Frame.End, Buffer.alloc(0));
  return entries;
}

function headerOf({ cache, source, given }: Member): CacheHeader {
  return {
    name: cache.name,
    source,
    // The configuration file supplies its own caches' settings again, and they may hold a secret.
    given: source === 'file' ? {} : given,
    shape: cache.ordering.shape,
    clock: cache.settings.clock,
    storage: cache.settings.storage,
    manualNow: cache.clock.manualNow,
    savedAt: cache.clock.calendar(),
    secret: [cache.secret[0], cache.secret[1]],
    life: cache.versions.epoch,
    lastStamp: cache.versions.last,
    entries: cache.store.size,
  };
}

function writeEntries(
  frames: FrameWriter,
  buffer: Buffer,
  { store, expiry, clock, ordering: { policy } }: Cache,
): void {
  const view = new DataView(buffer.buffer, buffer.byteOffset);
  let end = 0;
  let previous: Attributes | undefined;
  const flush = () => {
    if (end > 0) frames.write(Frame.Entries, buffer.subarray(0, end));
    end = 0;
  };
  policy.forEach((slot) => {
    const attributes = store.attributesOf(slot);
    const encoded = attributes === previous ? undefined : encodeAttributes(attributes);
    previous = attributes;
    const keyLength = store.keyLengthOf(slot);
    const valueLength = store.valueLengthOf(slot);
    const framed = valueLength <= MAX_FRAMED_VALUE;
    if (end + ENTRY.end + (encoded?.length ?? 0) + keyLength + (framed ? valueLength : 0) > buffer.length) flush();
    view.setUint16(end + ENTRY.keyLength, keyLength, true);
    view.setUint16(end + ENTRY.attributesLength, encoded?.length ?? SAME_ATTRIBUTES, true);
    view.setUint32(end + ENTRY.valueLength, valueLength, true);
    view.setUint32(end + ENTRY.state, policy.stateOf(slot), true);
    view.setFloat64(end + ENTRY.version, store.versionOf(slot), true);
    view.setFloat64(end + ENTRY.deadline, Math.max(0, clock.storedDeadline(expiry.rankOf(slot))), true);
    end += ENTRY.end;
    if (encoded !== undefined) end += encoded.copy(buffer, end);
    end = store.copyKeyAndValue(slot, buffer, end);
    if (framed) return;
    flush();
    frames.writeInParts(Frame.ValuePart, store.viewOf(slot));
  });
  flush();
}
