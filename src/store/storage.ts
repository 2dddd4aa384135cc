import type { Source } from '../support/streams.js';
import type { Attributes } from './attributes.js';
import type { Key } from './key.js';
import type { LargeValue } from './large-value.js';
import type { Value } from './store.js';
import { roughCostOf, type Store } from './store.js';

/** More digits than any counter has, with room for leading zeros. */
export const MAX_COUNTER_BYTES = 64;

/** A value that is not in memory. Retained, it stays whole whatever happens to its entry. */
export abstract class ExternalValue {
  abstract readonly length: number;
  abstract retain(): this;
  abstract release(): void;
  /** Its reads reject with Lost if the value is gone or damaged. */
  abstract open(start?: number, end?: number): Source;
  /** As a read, but of no bytes. */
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

/** A value was not where it should be, or not as it was written. Its entry has been removed. */
export class LostValueError extends Error {}

export type AnyValue = Value | ExternalValue;

/** Keeps a shared value past changes to its cache. Returns the function that lets go. */
export function retain(value: AnyValue | undefined): () => void {
  if (value === undefined || value instanceof Uint8Array) return () => {};
  value.retain();
  return () => value.release();
}

/** What is kept of a value besides its bytes. */
export type ValueMetadata = Attributes & { readonly priority?: number };

/** A value that is ready for a storage outside memory, which cannot take bytes at once. */
export interface StagedValue extends ExternalValue {
  /** Takes a counter in place of the bytes that it was staged with. */
  holding(counter: Buffer): this;
}

/** The metadata of a write that a storage may have to keep. */
export interface Written {
  version: number;
  /** As another process would read it. */
  deadline: number;
  priority: number;
}

/**
 * Where a cache's values are. Its Store has the keys and the attributes either way. A change shows at once, and
 * `settled` says when it would also outlast a crash.
 */
export interface Storage {
  /** What the entries cost of maxBytes. */
  readonly bytes: number;
  /** That, and whatever else has to fit in maxBytes. */
  readonly takenBytes: number;
  readonly payloadBytes: number;
  /** What bulk removal should wait for before it goes on. */
  readonly backlog?: Promise<unknown>;
  lengthOf(slot: number): number;
  /** About what an entry with this key and value costs. */
  costOf(keyLength: number, length: number): number;
  /** A copy, or a shared value: retain that to keep it past the next change to the cache. */
  valueAt(slot: number): Buffer | LargeValue | ExternalValue;
  /** The value as text, or '' if it is surely no counter. */
  counterAt(slot: number): string;
  accepts(value: AnyValue): boolean;
  /** The value for what the Store held in an earlier process, if it is still there. */
  reclaim(saved: Value, version: number): AnyValue | undefined;
  /** As `Store.write`. */
  write(existing: number, key: Key, hash: number, value: AnyValue, attributes: Attributes, written: Written): number;
  remove(slot: number): void;
  setDeadline(slot: number, deadline: number): void;
  /** Undefined if all changes so far are safe already. It rejects if they cannot be made so. */
  settled(): Promise<void> | undefined;
}

/** Values lie in the Store itself. */
export class MemoryStorage implements Storage {
  constructor(private readonly store: Store) {}

  get bytes(): number {
    return this.store.bytes;
  }

  get takenBytes(): number {
    return this.store.bytes;
  }

  get payloadBytes(): number {
    return this.store.payloadBytes;
  }

  lengthOf(slot: number): number {
    return this.store.valueLengthOf(slot);
  }

  costOf(keyLength: number, length: number): number {
    return roughCostOf(keyLength, length);
  }

  valueAt(slot: number): Buffer | LargeValue {
    return this.store.largeValueOf(slot) ?? this.store.copyOf(slot);
  }

  counterAt(slot: number): string {
    return this.lengthOf(slot) > MAX_COUNTER_BYTES ? '' : this.store.textOf(slot, 'latin1');
  }

  accepts(value: AnyValue): boolean {
    return !(value instanceof ExternalValue);
  }

  reclaim(saved: Value): Value {
    return saved;
  }

  write(existing: number, key: Key, hash: number, value: Value, attributes: Attributes, { version }: Written): number {
    return this.store.write(existing, key, hash, value, attributes, version);
  }

  remove(slot: number): void {
    this.store.remove(slot);
  }

  setDeadline(): void {}

  settled(): undefined {}
}
