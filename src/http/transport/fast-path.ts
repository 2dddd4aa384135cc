import { writeSync, writevSync } from 'node:fs';
import { IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';

/**
 * The fast path goes from Node's parser straight to the socket. A response object and the request's stream are over a
 * third of what a small request costs. So a plain request gets neither, and a small answer is one write. Whatever
 * needs more (a watch on its client, a large value) leaves the fast path for Node's own way.
 *
 * The requests of one turn of the event loop are served together, then written together. With no system call in
 * between, the code and the tables stay in the processor's caches.
 *
 * This file holds all use of Node's internals. Where they are not found, every request takes Node's way.
 */

type OnIncoming = (request: FastPathRequest, keepAlive: boolean) => number;

type HttpSocket = Socket & {
  parser?: { onIncoming?: OnIncoming; incoming?: FastPathRequest | null; pause?: () => void } | null;
  _httpMessage?: ServerResponse | null;
  _handle?: { writeQueueSize?: number; fd?: number } | null;
};

/** This is the response that is being prepared or sent on a socket. */
export const responseOn = (socket: HttpSocket): ServerResponse | undefined => socket._httpMessage ?? undefined;

/** This is the request that a socket's parser read last, or is still reading. */
export const requestOn = (socket: HttpSocket): FastPathRequest | undefined => socket.parser?.incoming ?? undefined;

/** This number changes whenever bytes go to the kernel, even within one long write. */
export const bytesSentOn = (socket: HttpSocket): number => socket.bytesWritten - (socket._handle?.writeQueueSize ?? 0);

/**
 * Writes as many of these bytes as the kernel takes at once, and returns that number. Nothing refers to them
 * afterwards, so they can be a view of the store. Under TLS it writes nothing.
 */
export function writeAtOnce(socket: HttpSocket, parts: Uint8Array[] | string): number {
  const fd = socket._handle?.fd ?? -1;
  if (fd < 0 || 'encrypted' in socket || !socket.writable || socket.writableLength > 0) return 0;
  try {
    return typeof parts === 'string' ? writeSync(fd, parts, null, 'latin1') : writevSync(fd, parts);
  } catch {
    // The socket's own write will wait for the buffer to drain, or report the failure.
    return 0;
  }
}

/**
 * While an answer is backed up, Node stops reading a socket and pauses its parser. TLS still delivers the records that
 * it has already read, and a paused parser rejects them as invalid HTTP. So this stops the reading but keeps the parser
 * running.
 */
export function keepParsing(socket: HttpSocket): void {
  const { parser } = socket;
  if (!parser || !('encrypted' in socket)) return;
  parser.pause = () => {};
  // The parser goes on to serve other sockets.
  socket.once('close', () => delete parser.pause);
}

let dateLine = '';

function currentDateLine(): string {
  if (dateLine === '') {
    const now = new Date();
    dateLine = `Date: ${now.toUTCString()}\r\n\r\n`;
    setTimeout(() => (dateLine = ''), 1000 - now.getMilliseconds()).unref();
  }
  return dateLine;
}

const STATUS_LINES: string[] = [];
for (const [status, text] of Object.entries(STATUS_CODES)) STATUS_LINES[+status] = `HTTP/1.1 ${status} ${text}\r\n`;

/** This limits how many bodies and answers are held at once. */
const MAX_ARRIVALS = 64;
/**
 * Longer answers are sent at once. If they were held, they would fill the young generation and the collector would copy
 * them.
 */
const MAX_HELD_BYTES = 1024;
let arrivals: FastPathRequest[] = [];
let serving = false;

/** Serves the requests that are waiting for the end of this turn of the event loop. */
function serveArrivals(): void {
  const requests = arrivals;
  arrivals = [];
  serving = true;
  for (const request of requests) request.serveNow();
  serving = false;
  for (const request of requests) request.flush();
}

/** Answers the last request on a socket, or hands it to Node, before Node does anything else with the socket. */
export function flushFastPath(socket: HttpSocket): void {
  serveArrivals();
  requestOn(socket)?.leaveFastPath?.();
}

export class FastPathRequest extends IncomingMessage {
  /** It came by the fast path, so it is being served even if Node announces it. */
  cameByFastPath = false;
  /**
   * If set, this receives the body in place of the stream. It is called with each chunk, and with no argument at the
   * end.
   */
  sink?: (chunk?: Buffer) => void;
  /** This is true while the client waits for a 100 Continue. */
  awaitsContinue = false;
  /** This hands the request to Node. It is set while the request is on the fast path. */
  fallback?: OnIncoming;
  /** This is true once the end of the body has gone to the stream or the sink. */
  private delivered = false;
  private answered = false;
  /** This is set while the request waits to be served. Meanwhile the request holds one chunk of its body. */
  private serve?: (request: FastPathRequest) => void;
  private heldChunk?: Buffer;
  private unsent = '';

  get isWaiting(): boolean {
    return this.serve !== undefined;
  }

  /** No part of the body has gone to the stream, so a sink would get it all. */
  get isUnread(): boolean {
    return this.readableLength === 0 && !this.delivered;
  }

  enterFastPath(fallback: OnIncoming, serve: (request: FastPathRequest) => void): void {
    this.cameByFastPath = true;
    this.fallback = fallback;
    // A batch is served at once. It leaves so much garbage that requests held behind it would move to the old
    // generation.
    if (this.method === 'POST') {
      serve(this);
    } else {
      this.serve = serve;
      if (arrivals.push(this) === 1) setImmediate(serveArrivals);
    }
  }

  serveNow(): void {
    const { serve, heldChunk } = this;
    this.serve = this.heldChunk = undefined;
    serve?.(this);
    if (heldChunk !== undefined) this.push(heldChunk);
    if (this.complete) this.push(null);
  }

  /** Starts the answer and returns its head. `headers` are names and values that are known to be valid. */
  headOf(status: number, headers: string[]): string {
    let head = STATUS_LINES[status];
    for (let i = 0; i < headers.length; i += 2) head += `${headers[i]}: ${headers[i + 1]}\r\n`;
    this.fallback = undefined;
    this.answered = true;
    return head + currentDateLine();
  }

  /** `body` has one character a byte. */
  answer(status: number, headers: string[], body = ''): void {
    this.unsent = this.headOf(status, headers) + body;
    if (!serving || body.length > MAX_HELD_BYTES) this.flush();
  }

  flush(): void {
    const { socket, unsent } = this;
    if (unsent === '') return;
    this.unsent = '';
    const written = writeAtOnce(socket, unsent);
    if (written < unsent.length) socket.write(unsent.slice(written), 'latin1');
  }

  leaveFastPath(): ServerResponse {
    const { fallback } = this;
    this.fallback = undefined;
    fallback?.(this, true);
    return responseOn(this.socket) as ServerResponse;
  }

  /** The parser calls this with each chunk of the body, then with null. */
  override push(chunk: Buffer | null): boolean {
    if (this.isWaiting && (chunk === null || this.heldChunk === undefined)) {
      this.heldChunk ??= chunk ?? undefined;
      return true;
    }
    if (this.isWaiting) serveArrivals();
    this.delivered = chunk === null;
    this.sink?.(chunk ?? undefined);
    if (this.answered) return true;
    return (chunk !== null && this.sink !== undefined) || super.push(chunk);
  }
}

/**
 * Sends the plain requests that `wants` picks to `serve`, unless an earlier answer on the socket is still being sent.
 */
export function enableFastPath(
  socket: HttpSocket,
  wants: (request: FastPathRequest) => boolean,
  serve: (request: FastPathRequest) => void,
): void {
  const { parser } = socket;
  const fallback = parser?.onIncoming;
  if (!parser || fallback === undefined) return;
  let previous: FastPathRequest | undefined;
  // Node ends the socket when the client does, so answers must be out by then.
  socket.prependListener('end', () => flushFastPath(socket));
  parser.onIncoming = (request, keepAlive) => {
    if (previous?.isWaiting || arrivals.length >= MAX_ARRIVALS) serveArrivals();
    // This request must find a response ahead of it, or answers would come out of order.
    previous?.leaveFastPath();
    previous = request;
    const isClear = responseOn(socket) === undefined && socket.writableLength === 0;
    if (!keepAlive || !isClear || !isPlain(request) || !wants(request)) return fallback(request, keepAlive);
    request.enterFastPath(fallback, serve);
    return 0;
  };
}

function isPlain({ httpVersionMajor, httpVersionMinor, headers }: FastPathRequest): boolean {
  const { host, expect, upgrade } = headers;
  const isCurrent = httpVersionMajor === 1 && httpVersionMinor === 1;
  return isCurrent && host !== undefined && expect === undefined && upgrade === undefined;
}
