/** Takes a value's bytes as they arrive, from a caller or from an origin. */
export interface Sink<Value> {
  /** Whether `write` is sure never to ask for a wait. */
  readonly neverWaits?: boolean;
  /**
   * If this returns a promise, the sender must wait for it. The sink may keep the chunk. If the chunk `isDisposable`,
   * nothing else refers to its memory, and the sink may also free it.
   */
  write(chunk: Buffer, isDisposable?: boolean): Promise<void> | undefined;
  /** Returns the whole value, which is valid until `close`. */
  finish(): Value | Promise<Value>;
  /** Releases all that the sink holds, whether or not it has finished. */
  close(): void;
}

/** Takes a value that will not be stored. `checkLength` still refuses one that is too large. */
export class DiscardingSink implements Sink<undefined> {
  readonly neverWaits = true;
  private length = 0;

  constructor(private readonly checkLength: (bytes: number) => void) {}

  write(chunk: Buffer): undefined {
    this.length += chunk.length;
    this.checkLength(this.length);
  }

  finish(): undefined {}

  close(): void {}
}

/** Gives the bytes of a value that is not in memory. */
export interface Source {
  readonly length: number;
  /** A buffer of this size would take all that it reads, which may start before its bytes and end after them. */
  readonly span: number;
  /** The next bytes, as a part of `buffer`, whose size is the span or a multiple of 64 KiB. */
  read(buffer: Buffer): Promise<Buffer>;
  close(): void;
}

export type Eventually<Result> = Result | Promise<Result>;

/** Works like `then`, but does not wait for a result that is already there. */
export function after<Result, Next>(
  result: Eventually<Result>,
  next: (result: Result) => Eventually<Next>,
): Eventually<Next> {
  return result instanceof Promise ? result.then(next) : next(result);
}
