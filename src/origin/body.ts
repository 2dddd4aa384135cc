import type { IncomingMessage } from 'node:http';
import { Problem } from '../support/problem.js';
import type { Eventually, Sink } from '../support/streams.js';

/** A body that has taken this many timeouts must have averaged MIN_BYTES_PER_SECOND, so that a trickle ends too. */
const GRACE_TIMEOUTS = 10;
const MIN_BYTES_PER_SECOND = 1024;
/** A body that fails to be staged within its first bytes is delivered from them, without a second request. */
const MAX_KEPT_BYTES = 256 * 1024;
/** A body with no declared length may be endless, so it is passed through only up to this size. */
const MAX_UNDECLARED_BYTES = 256 * 2 ** 20;

export class Silence extends Error {}

/** Races a step against a timeout. */
async function within<Result>(ms: number, step: Eventually<Result>, failure: () => Error): Promise<Result> {
  if (!(step instanceof Promise)) return step;
  let timer: NodeJS.Timeout | undefined;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(failure()), ms);
  });
  return Promise.race([step, late]).finally(() => clearTimeout(timer));
}

/** The body of an origin's answer. Only time that is spent waiting for the origin counts toward the timeout. */
export class OriginBody {
  readonly length?: number;
  private readonly source: AsyncIterator<Buffer>;
  /** What has been read so far, for as long as that is little. */
  private kept?: Buffer[] = [];
  private bytes = 0;
  private waitedMs = 0;
  private isAtEnd = false;

  constructor(
    private readonly response: IncomingMessage,
    private readonly timeoutMs: number,
  ) {
    const declared = response.headers['content-length'];
    this.length = declared === undefined ? undefined : Number(declared);
    this.source = response[Symbol.asyncIterator]();
  }

  /** Whether `chunks` can still give the body from its start. */
  get isRepeatable(): boolean {
    return this.kept !== undefined;
  }

  /** The whole body, if it has all been read and kept. */
  get whole(): Buffer | undefined {
    return this.kept && (this.isAtEnd || this.bytes === this.length) ? Buffer.concat(this.kept) : undefined;
  }

  /** Reads the body into a sink. A Problem comes from the sink, and any other error from the origin. */
  async stage<Value>(open: () => Eventually<Sink<Value>>): Promise<{ value: Value; sink: Sink<Value> }> {
    const stalled = () => new Problem('busy', 'The value could not be staged in time.');
    const opening = Promise.resolve(open());
    try {
      const sink = await within(this.timeoutMs, opening, stalled);
      for (let chunk = await this.next(); chunk !== undefined; chunk = await this.next())
        await within(this.timeoutMs, sink.write(chunk), stalled);
      return { value: await within(this.timeoutMs, sink.finish(), stalled), sink };
    } catch (error) {
      opening.then(
        (sink) => sink.close(),
        () => {},
      );
      throw error;
    }
  }

  async *chunks(): AsyncIterable<Buffer> {
    const { kept = [] } = this;
    this.kept = undefined;
    yield* kept;
    for (let chunk = await this.next(); chunk !== undefined; chunk = await this.next()) {
      if (this.bytes > (this.length ?? MAX_UNDECLARED_BYTES))
        throw new Error(`its body is over ${MAX_UNDECLARED_BYTES} bytes`);
      yield chunk;
    }
  }

  close(): void {
    if (!this.isAtEnd) this.response.destroy();
  }

  private async next(): Promise<Buffer | undefined> {
    const { timeoutMs } = this;
    const leftMs = GRACE_TIMEOUTS * timeoutMs + (this.bytes / MIN_BYTES_PER_SECOND) * 1000 - this.waitedMs;
    const started = performance.now();
    const { done, value } = await within(Math.min(timeoutMs, leftMs), this.source.next(), () => new Silence());
    this.waitedMs += performance.now() - started;
    this.isAtEnd = done === true;
    if (done) return undefined;
    this.bytes += value.length;
    if (this.bytes > MAX_KEPT_BYTES) this.kept = undefined;
    this.kept?.push(value);
    return value;
  }
}
