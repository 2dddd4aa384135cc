import type { Inflight, TransferKind } from '../support/inflight.js';
import type { Eventually, Sink, Source } from '../support/streams.js';
import type { Attributes } from './attributes.js';
import type { Key } from './key.js';
import type { LargeValue } from './large-value.js';
import type { Value } from './store.js';

/** This is more digits than any counter has, even with leading zeros. */
export const MAX_COUNTER_BYTES = 64;

/** A value that is not in memory. While it is retained it stays readable, whatever happens to its entry. */
export abstract class ExternalValue {
  abstract readonly length: number;
  abstract retain(): this;
  abstract release(): void;
  /** The source's reads reject with LostValueError if the value is gone or damaged. */
  abstract open(start?: number, end?: number): Source;
  /** Rejects as a read would, but reads no bytes. */
  abstract check(): Promise<void>;

  async readAll(): Promise<Buffer> {
    const source = this.open();
    try {
      return await source.read(Buffer.allocUnsafe(source.span));
    } finally {
      source.close();
    }
  }
}

/** A value was missing or damaged, and its entry has been removed. */
export class LostValueError extends Error {}

export type AnyValue = Value | ExternalValue;
/** A value that never changes: a copy of a small one, or a large one that its readers share. */
export type SharedValue = Buffer | LargeValue | ExternalValue;

/** Keeps a shared value readable past changes to its cache. Returns the function that releases it. */
export function retain(value: AnyValue | undefined): () => void {
  if (value === undefined || value instanceof Uint8Array) return () => {};
  value.retain();
  return () => value.release();
}

/** What a storage keeps of a value besides its bytes. */
export type ValueMetadata = Attributes & { readonly priority?: number };

/** A body that is about to arrive. */
export interface IncomingBody {
  /** The length is undefined for a chunked body. */
  readonly declared: number | undefined;
  /** The budget that the body's buffers are charged to. */
  readonly inflight: Inflight;
  readonly kind: TransferKind;
  /** Throws if a body of this length is too large. */
  checkLength(bytes: number): void;
}

/** A value that is about to arrive, from a caller or from an origin. */
export interface IncomingValue extends IncomingBody {
  readonly key: string;
  readonly metadata: ValueMetadata;
  /** A storage that has made the value wait asks this again. It returns false if the bytes are no longer needed. */
  isWanted?(): boolean;
}

/** What a storage may have to keep about a write. */
export interface Written {
  version: number;
  /** The deadline as another process would read it. */
  deadline: number;
  priority: number;
}

/**
 * Holds a cache's values. The cache's Store has the keys and the attributes in either case. A value is staged first,
 * which may wait or fail. `write`, `remove` and `setDeadline` then take effect at once, and cannot fail.
 */
export interface Storage {
  /** Whether values are read and staged without any wait. They then lie in the Store, and can be sent from there. */
  readonly isImmediate: boolean;
  /** This is what the entries cost of maxBytes. */
  readonly bytes: number;
  /** `bytes`, and whatever else has to fit in maxBytes. */
  readonly takenBytes: number;
  readonly payloadBytes: number;
  /** A bulk removal waits for this before it goes on. */
  readonly backlog?: Promise<unknown>;
  lengthOf(slot: number): number;
  /** Estimates what an entry with this key and value costs. */
  costOf(keyLength: number, length: number): number;

  /** Retain the result to keep it past the next change to the cache. */
  valueAt(slot: number): SharedValue;
  /** Returns the value as text, or '' if it is surely not a counter. */
  counterAt(slot: number): string;
  noteUse(slot: number): void;

  /** Stages a value as it arrives. Closing the sink before `write` stores nothing. */
  openSink(incoming: IncomingValue): Eventually<Sink<SharedValue | undefined>>;
  /** Stages bytes that are in memory. The caller releases the result if it is an ExternalValue. */
  stage(key: string, bytes: Buffer, metadata: ValueMetadata): Eventually<SharedValue>;
  /** Returns a counter's value, in the placeholder that was staged for it if the storage needs one. */
  withCounter(placeholder: AnyValue | undefined, digits: Buffer): AnyValue;
  /** Whether this storage staged the value. */
  accepts(value: AnyValue): boolean;
  /** Returns the value for what the Store held in an earlier process, if it is still there. */
  reclaim(saved: Value, version: number): AnyValue | undefined;

  write(existing: number, key: Key, hash: number, value: AnyValue, attributes: Attributes, written: Written): number;
  remove(slot: number): void;
  setDeadline(slot: number, deadline: number): void;
  /** Resolves when the changes so far would outlast a crash. It returns undefined if they already would. */
  settled(): Promise<void> | undefined;
  /** Resolves when no background work is left. */
  idle(): Promise<void> | undefined;
  /** Removes what is left of the storage once its entries are gone. */
  destroy(): Promise<void> | undefined;
}
