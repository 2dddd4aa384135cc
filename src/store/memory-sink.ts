import { Reservation } from '../support/inflight.js';
import type { Eventually, Sink } from '../support/streams.js';
import { LargeValue } from './large-value.js';
import type { IncomingBody } from './storage.js';
import { bytesOf, MAX_INLINE_VALUE } from './store.js';

const NO_BYTES = Buffer.alloc(0);

/** A LargeValue lasts until its sink is closed, unless it is retained. */
export type Collected = Buffer | LargeValue;

/** Collects a body in memory, and charges it to the in-flight budget until it is closed. */
export class MemorySink implements Sink<Collected> {
  /** The first `length` bytes of this buffer are those received so far. */
  private body: Collected = NO_BYTES;
  private length = 0;
  private closed = false;

  /** A body of declared length reserves all its memory first, so that it never waits once it has begun. */
  static open(incoming: IncomingBody): Eventually<MemorySink> {
    const { declared = 0, inflight, kind } = incoming;
    incoming.checkLength(declared);
    const sink = new MemorySink(new Reservation(inflight, kind), incoming.declared, incoming.checkLength);
    return sink.reservation.growTo(declared)?.then(() => sink) ?? sink;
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
      // The body is one buffer. As a list of chunks, a body sent a byte at a time would cost hundreds of times its
      // size.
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
    this.reservation.release();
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
