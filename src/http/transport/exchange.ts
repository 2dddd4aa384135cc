import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import type { FastifyReply } from 'fastify';
import { LargeValue } from '../../store/large-value.js';
import { bytesOf } from '../../store/store.js';
import { borrowBuffer, returnBuffer } from '../../support/buffer-pool.js';
import { Reservation, UNCOUNTED_BYTES } from '../../support/inflight.js';
import { BLOCK_BYTES, sharedBlocks } from '../../support/shared-memory.js';
import type { Source } from '../../support/streams.js';
import type { Connection } from './connection.js';
import { FastPathRequest, writeAtOnce } from './fast-path.js';
import type { Payload } from './response-writers.js';
import { chunksOf, forFastify, sendByReply, sendByResponse } from './response-writers.js';
import type { Transport } from './transport.js';

/** Up to this size a body is quickest as text, which leaves in one write with the head. */
export const MAX_TEXT_BYTES = 2048;
const PLAIN_CHUNK_BYTES = 2 ** 20;
/** TLS keeps an encrypted copy of each chunk until it is sent. */
const TLS_CHUNK_BYTES = 64 * 1024;

/** The bytes stay valid until the function is called. */
type Kept = [bytes: Buffer, release: () => void];

export interface ExchangeHandler {
  /** Answers a failure. */
  fail(error: unknown): void;
  /** Is called as the answer begins. */
  observe(status: number): void;
}

/**
 * One request and its answer: all that the routes know of a connection. An answer goes to Fastify's reply if there is
 * one, or else by the fast path. Headers are flat lists of names and values, which Node writes fastest.
 */
export class HttpExchange {
  /** The request itself, unless a hook of Fastify's has put another stream in its place. */
  body: Readable;
  private answered = false;
  private output?: ServerResponse;

  constructor(
    private readonly handler: ExchangeHandler,
    readonly transport: Transport,
    readonly request: IncomingMessage,
    /** An injected request has no connection. */
    readonly connection: Connection | undefined,
    private readonly reply?: FastifyReply,
  ) {
    this.body = request;
    this.output = reply?.raw;
  }

  /** This is undefined for a body of unknown length. */
  get declaredLength(): number | undefined {
    const { 'content-length': length, 'transfer-encoding': coding } = this.request.headers;
    if (this.body !== this.request) return undefined;
    if (length !== undefined) return Number(length);
    return coding === undefined && this.connection !== undefined ? 0 : undefined;
  }

  get isGone(): boolean {
    return this.request.socket.destroyed === true || this.output?.destroyed === true;
  }

  /** Adds headers to whatever answer follows. */
  setHeaders(headers: Record<string, string>): void {
    for (const [name, value] of Object.entries(headers)) this.response.setHeader(name, value);
  }

  /** Tells a client that waits for it to send its body. */
  allowBody(): void {
    if (this.awaitsContinue) this.response.writeContinue();
    if (this.request instanceof FastPathRequest) this.request.awaitsContinue = false;
  }

  /** Sends a body that is copied at once: text with one character a byte, or bytes that may change afterwards. */
  send(status: number, headers: string[], body?: string | Uint8Array): void {
    if (body !== undefined) headers.push('Content-Length', `${body.length}`);
    const sent = this.request.method === 'HEAD' ? undefined : body;
    if (sent !== undefined && (typeof sent !== 'string' || sent.length > UNCOUNTED_BYTES)) {
      this.sendKept(status, headers, typeof sent === 'string' ? Buffer.from(sent, 'latin1') : sent, (part) =>
        this.lend(part),
      );
    } else if (this.isOnFastPath) {
      this.begin(status);
      (this.request as FastPathRequest).answer(status, headers, sent);
    } else {
      this.deliver(status, headers, sent);
    }
  }

  /** Sends bytes that never change, or a part of them. All responses that send one value share its memory. */
  sendShared(status: number, headers: string[], value: Buffer | LargeValue, start = 0, end = value.length): void {
    const bytes = bytesOf(value).subarray(start, end);
    if (bytes.length <= UNCOUNTED_BYTES || this.request.method === 'HEAD') {
      this.send(status, headers, bytes);
    } else {
      headers.push('Content-Length', `${bytes.length}`);
      this.sendKept(status, headers, bytes, (part) => this.share(value, part));
    }
  }

  /** Streams a source, and closes it. If its first read fails, nothing has been sent and the promise rejects. */
  async sendSource(status: number, headers: string[], source: Source): Promise<void> {
    const chunkBytes = Math.min(source.span, this.chunkBytes, BLOCK_BYTES);
    const reservation = new Reservation(this.transport.inflight, 'download', source.span > chunkBytes);
    let block: Buffer | undefined;
    let buffer: Buffer | undefined;
    let reading: Promise<Buffer> | undefined;
    const read = () => {
      // Fastify's hooks may keep a body that is sent whole, so only one that is sent in chunks is read into a block.
      if (buffer === undefined && source.span > BLOCK_BYTES) block = sharedBlocks.borrow();
      buffer ??= block ?? borrowBuffer(chunkBytes);
      reading = source.read(buffer.subarray(0, chunkBytes));
      return reading;
    };
    const release = async (isSent = true) => {
      await reading?.catch(() => {});
      if (block !== undefined) sharedBlocks.giveBack(block);
      else if (buffer !== undefined && isSent) returnBuffer(buffer);
      source.close();
      reservation.release();
    };
    let first: Buffer;
    try {
      await reservation.growTo(chunkBytes);
      first = await read();
    } catch (error) {
      await release();
      throw error;
    }
    if (first.length === source.length && this.isOnFastPath) {
      this.send(status, headers, first);
      return release();
    }
    const isGone = () => this.isGone;
    async function* chunks() {
      yield first;
      for (let left = source.length - first.length; left > 0 && !isGone(); ) {
        const chunk = await read();
        left -= chunk.length;
        yield chunk;
      }
    }
    this.onClose(() => release(this.output?.writableFinished === true && this.connection !== undefined));
    headers.push('Content-Length', `${source.length}`);
    this.deliver(status, headers, first.length === source.length ? first : { chunks: chunks(), reusesMemory: true });
  }

  /** Passes on a body as it arrives from another server. It resolves once the body is no longer being read. */
  sendStream(status: number, headers: string[], chunks: AsyncIterable<Buffer>): Promise<void> {
    return new Promise((resolve) => {
      this.onClose(resolve);
      this.deliver(status, headers, this.request.method === 'HEAD' ? undefined : { chunks });
    });
  }

  /** Takes over the answer that an ordinary Fastify route gave, and returns what Fastify is to send. */
  carry(payload: unknown): unknown {
    const { reply } = this;
    if (this.answered || reply === undefined) return payload;
    this.begin(reply.statusCode);
    const isLarge = (typeof payload === 'string' || Buffer.isBuffer(payload)) && payload.length > UNCOUNTED_BYTES;
    if (!isLarge || this.request.method === 'HEAD') return payload;
    const bytes = typeof payload === 'string' ? Buffer.from(payload) : payload;
    reply.header('content-length', bytes.length);
    const reservation = new Reservation(this.transport.inflight).take(bytes.length);
    this.onClose(() => reservation.release());
    return forFastify(this.inChunks(bytes));
  }

  /** Sends a refusal, which may come before the body has. */
  refuse(status: number, headers: string[], body: string): void {
    if (this.answered || this.output?.headersSent) {
      (this.output ?? this.request.socket).destroy();
      return;
    }
    const { request } = this;
    const isSending = request.complete === false && this.declaredLength !== 0 && !this.awaitsContinue;
    if (status === 408) this.response.shouldKeepAlive = false;
    if (isSending && !this.isOnFastPath) request.resume();
    const closes = this.transport.phase === 'draining' || this.output?.shouldKeepAlive === false;
    if (status === 408 || !isSending || !closes) {
      this.send(status, headers, body);
      return;
    }
    // Closing on a client that is still sending would reset the connection before it reads the answer.
    const ended = new Promise((resolve) => request.once('end', resolve).once('close', resolve));
    async function* chunks() {
      yield Buffer.from(body, 'latin1');
      await ended;
    }
    this.deliver(status, [...headers, 'Content-Length', `${body.length}`], { chunks: chunks() });
  }

  /** Answers a failure. */
  fail(error: unknown): void {
    this.handler.fail(error);
  }

  /** Runs a step, and answers any failure of it, now or later. */
  attempt(step: () => unknown): void {
    try {
      this.follow(step());
    } catch (error) {
      this.fail(error);
    }
  }

  follow(work: unknown): void {
    if (work instanceof Promise) work.catch((error) => this.fail(error));
  }

  /**
   * Runs `start` once there is transfer memory for an answer of this size, or rejects as busy. `body` is the value, if
   * it is shared.
   */
  whenCapacity(bytes: number, start: () => void, body?: object): Promise<void> {
    const { inflight } = this.transport;
    return inflight.wait(() => {
      if (this.isGone) return true;
      if (!inflight.hasCapacity(bytes, body)) return false;
      start();
      return true;
    });
  }

  /** Runs `cleanup` once, when the answer is sent or the client is gone. Returns a function that calls it off. */
  onClose(cleanup: () => void): () => void {
    if (this.isGone) cleanup();
    else this.response.once('close', cleanup);
    return () => this.output?.off('close', cleanup);
  }

  leaveFastPath(): void {
    if (!this.isGone) void this.response;
  }

  /** Asking for it takes a request out of the fast path. */
  private get response(): ServerResponse {
    this.output ??= (this.request as FastPathRequest).leaveFastPath();
    return this.output;
  }

  private get isOnFastPath(): boolean {
    const { output, request, transport } = this;
    return (
      output === undefined && (request as FastPathRequest).fallback !== undefined && transport.phase !== 'draining'
    );
  }

  private get awaitsContinue(): boolean {
    return (this.request as FastPathRequest).awaitsContinue === true;
  }

  private get chunkBytes(): number {
    return 'encrypted' in this.request.socket ? TLS_CHUNK_BYTES : PLAIN_CHUNK_BYTES;
  }

  private inChunks(bytes: Buffer): Payload {
    return bytes.length <= this.chunkBytes ? bytes : { chunks: chunksOf(bytes, this.chunkBytes) };
  }

  private share(value: Buffer | LargeValue, part: Buffer): Kept {
    const unshare = this.transport.inflight.share(value, value.length);
    const large = value instanceof LargeValue ? value.retain() : undefined;
    const release = () => {
      unshare();
      large?.release();
    };
    return [part, release];
  }

  private sendKept<Bytes extends Uint8Array>(
    status: number,
    headers: string[],
    body: Bytes,
    keep: (part: Bytes) => Kept,
  ): void {
    if (this.isGone) return;
    if (this.isOnFastPath && body.length <= this.chunkBytes) {
      this.sendOnFastPath(status, headers, body, keep);
    } else {
      const [bytes, release] = keep(body);
      this.onClose(release);
      this.deliver(status, headers, this.inChunks(bytes));
    }
  }

  /**
   * The kernel usually takes the whole answer at once. If it does not, `keep` keeps the rest valid until it is written.
   */
  private sendOnFastPath<Bytes extends Uint8Array>(
    status: number,
    headers: string[],
    body: Bytes,
    keep: (rest: Bytes) => Kept,
  ): void {
    const { socket } = this.request;
    const head = Buffer.from((this.request as FastPathRequest).headOf(status, headers), 'latin1');
    this.begin(status);
    const written = writeAtOnce(socket, [head, body]);
    if (written === head.length + body.length) return;
    const [rest, release] = keep(body.subarray(Math.max(0, written - head.length)) as Bytes);
    socket.cork();
    if (written < head.length) socket.write(head.subarray(written));
    socket.write(rest, release);
    socket.uncork();
  }

  private lend(bytes: Uint8Array): Kept {
    const buffer = borrowBuffer(bytes.length);
    buffer.set(bytes);
    const reservation = new Reservation(this.transport.inflight).take(bytes.length);
    const release = () => {
      reservation.release();
      if (!this.request.socket.destroyed) returnBuffer(buffer);
    };
    return [buffer.subarray(0, bytes.length), release];
  }

  private deliver(status: number, headers: string[], payload: Payload): void {
    if (this.isGone && this.reply === undefined) return;
    const { response, reply } = this;
    this.begin(status);
    if (reply !== undefined) sendByReply(reply, status, headers, payload);
    else this.follow(sendByResponse(response, status, headers, payload));
  }

  private begin(status: number): void {
    this.answered = true;

    if (this.output !== undefined && this.transport.phase === 'draining') this.output.shouldKeepAlive = false;
    this.handler.observe(status);
  }
}
