import { LargeValue } from '../../store/large-value.js';
import { bytesOf, MAX_INLINE_VALUE } from '../../store/store.js';
import type { Eventually, Sink } from '../../support/streams.js';
import type { Reservation } from './inflight.js';

const NO_BYTES = Buffer.alloc(0);

/** A large one lasts until its sink is closed, unless it is retained. */
export type Collected = Buffer | LargeValue;

/** Collects a body in memory, and charges it to a hold. `checkLength` throws for one that grows too large. */
export class MemorySink implements Sink<Collected> {
  /** The bytes so far are its first `length`. */
  private body: Collected = NO_BYTES;
  private length = 0;
  private closed = false;

  /** A body of declared length takes all its room first, so that once begun it never waits. */
  static open(
    reservation: Reservation,
    declared: number | undefined,
    checkLength: (bytes: number) => void,
  ): Eventually<MemorySink> {
    checkLength(declared ?? 0);
    const sink = new MemorySink(reservation, declared, checkLength);
    return reservation.growTo(declared ?? 0)?.then(() => sink) ?? sink;
  }

  private constructor(
    private readonly reservation: Reservation,
    private readonly declared: number | undefined,
    private readonly checkLength: (bytes: number) => void,
  ) {}

  get neverWaits(): boolean {
    return this.declared !== undefined;
  }

  write(chunk: Buffer): Promise<void> | undefined {
    if (this.closed) return undefined;
    const length = this.length + chunk.length;
    if (this.declared === undefined) this.checkLength(length);
    if (this.length === 0 && length === this.declared) {
      this.body = chunk;
    } else {
      // One buffer, not a list of chunks: a body sent a byte at a time would cost hundreds of times its size.
      if (length > this.body.length) this.moveTo(this.declared ?? length * 2);
      bytesOf(this.body).set(chunk, this.length);
    }
    this.length = length;
    return this.reservation.growTo(length);
  }

  finish(): Collected {
    if (this.body.length > this.length) this.moveTo(this.length);
    return this.body;
  }

  close(): void {
    this.closed = true;
    if (this.body instanceof LargeValue) this.body.release();
    this.body = NO_BYTES;
  }

  private moveTo(capacity: number): void {
    const old = this.body;
    this.body = capacity > MAX_INLINE_VALUE ? new LargeValue(capacity) : Buffer.allocUnsafe(capacity);
    if (this.length > 0) bytesOf(this.body).set(bytesOf(old).subarray(0, this.length));
    if (old instanceof LargeValue) old.release();
  }
}
