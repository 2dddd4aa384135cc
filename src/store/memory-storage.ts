import type { Eventually } from '../support/streams.js';
import type { Attributes } from './attributes.js';
import type { Key } from './key.js';
import { MemorySink } from './memory-sink.js';
import type { AnyValue, IncomingBody, SharedValue, Storage, Written } from './storage.js';
import { ExternalValue, MAX_COUNTER_BYTES } from './storage.js';
import type { Store, Value } from './store.js';
import { roughCostOf } from './store.js';

/** Keeps values in the Store itself. */
export class MemoryStorage implements Storage {
  readonly isImmediate = true;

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

  valueAt(slot: number): SharedValue {
    return this.store.largeValueOf(slot) ?? this.store.copyOf(slot);
  }

  counterAt(slot: number): string {
    return this.lengthOf(slot) > MAX_COUNTER_BYTES ? '' : this.store.textOf(slot, 'latin1');
  }

  noteUse(): void {}

  openSink(incoming: IncomingBody): Eventually<MemorySink> {
    return MemorySink.open(incoming);
  }

  stage(_key: string, bytes: Buffer): Buffer {
    return bytes;
  }

  withCounter(_placeholder: unknown, digits: Buffer): Buffer {
    return digits;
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

  idle(): undefined {}

  destroy(): undefined {}
}
