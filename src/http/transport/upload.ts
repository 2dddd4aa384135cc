import { MemorySink } from '../../store/memory-sink.js';
import { UNCOUNTED_BYTES } from '../../support/inflight.js';
import { Problem } from '../../support/problem.js';
import type { Eventually, Sink } from '../../support/streams.js';
import { after } from '../../support/streams.js';
import type { HttpExchange } from './exchange.js';
import { FastPathRequest } from './fast-path.js';

/** `declared` is undefined for a chunked body. It throws to refuse the body, before a `100 Continue` is sent. */
export type OpenSink<Value> = (declared: number | undefined) => Eventually<Sink<Value>>;

/** Reads a request's body into a sink and passes the value to `use`, or answers the failure. */
export function readBody<Value>(
  exchange: HttpExchange,
  open: OpenSink<Value>,
  use: (value: Value) => Eventually<void>,
): void {
  const declared = exchange.declaredLength;
  const sink = open(declared);
  const start = (opened: Sink<Value>) => new Upload(exchange, declared, opened, use).start();
  if (sink instanceof Promise) {
    // A body that waits fills its stream and pauses the socket, which only Node's own path resumes after a refusal.
    exchange.leaveFastPath();
    exchange.follow(sink.then(start));
  } else start(sink);
}

class Upload<Value> {
  private length = 0;
  private phase: 'reading' | 'finishing' | 'closed' = 'reading';
  /** This is the sink's last write, for which the body is paused. */
  private writing?: Promise<void>;
  /** This is true if the chunks come straight from Node's parser, and no hook sees them. */
  private ownsChunks = false;

  constructor(
    private readonly exchange: HttpExchange,
    private readonly declared: number | undefined,
    private readonly sink: Sink<Value>,
    private readonly use: (value: Value) => Eventually<void>,
  ) {}

  start(): void {
    const { exchange, sink } = this;
    const { request, body } = exchange;
    const { neverWaits } = sink;
    // A small body needs no cleanup when its sender goes, so its request needs no response object.
    const isSmall = (this.declared ?? Infinity) <= UNCOUNTED_BYTES;
    if (!isSmall || !(sink instanceof MemorySink || request.complete)) exchange.onClose(() => this.abandon());
    if (this.phase === 'closed') return;
    exchange.allowBody();
    this.awaitClient(true);
    const isParsed = request instanceof FastPathRequest && body === request;
    this.ownsChunks = isParsed && !request.readableDidRead && request.listenerCount('data') === 0;
    if (neverWaits && isParsed && request.isUnread) {
      request.sink = (chunk) => (chunk === undefined ? this.end() : this.take(chunk));
    } else {
      body.on('data', (chunk: Buffer) => this.take(chunk)).on('end', () => this.end());
      body.on('error', () => this.abandon());
    }
  }

  private take(chunk: Buffer): void {
    if (this.phase !== 'reading') return;
    this.length += chunk.length;
    try {
      const writing = this.sink.write(chunk, this.ownsChunks);
      if (writing !== undefined) this.pauseFor(writing);
    } catch (error) {
      this.fail(error);
    }
    if (this.length === this.declared) this.end();
  }

  private pauseFor(writing: Promise<void>): void {
    const { body } = this.exchange;
    body.pause();
    this.awaitClient(false);
    this.writing = writing
      .catch((error) => this.fail(error))
      .then(() => {
        this.writing = undefined;
        this.awaitClient(this.phase === 'reading');
        body.resume();
      });
  }

  private end(): void {
    if (this.phase !== 'reading') return;
    this.phase = 'finishing';
    this.awaitClient(false);
    try {
      const used = this.writing === undefined ? this.finish() : this.writing.then(() => this.finish());
      if (!(used instanceof Promise)) this.close();
      else this.exchange.follow(used.finally(() => this.close()));
    } catch (error) {
      this.fail(error);
    }
  }

  private finish(): Eventually<void> {
    return this.phase === 'closed' ? undefined : after(this.sink.finish(), this.use);
  }

  private awaitClient(awaited: boolean): void {
    const { connection, transport } = this.exchange;
    const stall = () => {
      const detail = `The body stopped after ${this.length} bytes for ${transport.settings.stallTimeout} s (stallTimeout).`;
      this.fail(new Problem('request_timeout', detail));
    };
    // Once this request is answered, the connection may be reading the next one's body.
    if (connection !== undefined && this.phase !== 'closed') connection.onBodyStall = awaited ? stall : undefined;
  }

  private fail(error: unknown): void {
    if (this.phase === 'closed') return;
    this.close();
    this.exchange.fail(error);
  }

  /** A body that arrived whole takes effect even if its sender has gone. */
  private abandon(): void {
    if (this.phase === 'reading') this.close();
  }

  private close(): void {
    if (this.phase === 'closed') return;
    if (this.phase === 'reading') this.awaitClient(false);
    this.phase = 'closed';
    this.sink.close();
  }
}
