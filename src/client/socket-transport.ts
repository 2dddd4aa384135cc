import type { Socket } from 'node:net';
import { AnswerParser } from './answer-parser.js';
import { isNode, loadTls, net, now, setTimer } from './runtime.js';
import type { Answer, AnswerHandler, HttpRequest, Transport } from './transport.js';

const QUICK_CONNECTIONS = 32;
const SLOW_CONNECTIONS = 64;

/** All connections read into this, which spares each read a buffer and a pass through the socket's stream. */
const READ_BUFFER = Buffer.allocUnsafeSlow(64 * 1024);

type Connect = (onBytes: (bytes: Buffer) => void) => Socket;

interface Job {
  request: HttpRequest;
  handler: AnswerHandler;
  connection?: Connection;
}

/**
 * HTTP/1.1 over Node's sockets. undici does not load under Bun or in an ES bundle, and `node:http` costs more than the
 * server spends on a call.
 */
export class SocketTransport implements Transport {
  readonly keepsDots = true;
  private readonly quick: Pool;
  private readonly slow: Pool;
  private readonly connect: Connect;

  constructor(
    private readonly url: URL,
    ca: string | Buffer | undefined,
    idleMs: number,
  ) {
    const host = url.hostname.replace(/^\[|\]$/g, '');
    const isSecure = url.protocol === 'https:';
    const options = { host, port: Number(url.port) || (isSecure ? 443 : 80) };
    const { connect, isIP } = net as NonNullable<typeof net>;
    const servername = isIP(host) === 0 ? host : undefined;
    this.connect = (onBytes) => {
      const callback = (length: number) => {
        onBytes(READ_BUFFER.subarray(0, length));
        return true;
      };
      const socket = isSecure
        ? loadTls().connect({ ...options, ca, servername })
        : connect({ ...options, onread: isNode ? { buffer: READ_BUFFER, callback } : undefined });
      return socket.setNoDelay(true).on('data', onBytes);
    };
    this.quick = new Pool(this.connect, url, QUICK_CONNECTIONS, idleMs);
    this.slow = new Pool(this.connect, url, SLOW_CONNECTIONS, idleMs);
  }

  get hasQuickToSpare(): boolean {
    return this.quick.busy < QUICK_CONNECTIONS / 2;
  }

  send(request: HttpRequest, handler: AnswerHandler): () => void {
    return (request.isSlow ? this.slow : this.quick).send({ request, handler });
  }

  probe(request: HttpRequest, handler: AnswerHandler): () => void {
    const job: Job = { request, handler };
    const connection = new Connection(this.connect, this.url, () => connection.socket.destroy());
    connection.start(job);
    connection.socket.unref();
    return () => connection.abandon();
  }

  close(): void {
    this.quick.closeIdle(0);
    this.slow.closeIdle(0);
  }
}

/** Up to `limit` connections, each of which carries one request at a time. Other requests wait in order. */
class Pool {
  busy = 0;
  /** The connection that was used last is at the end. */
  private idle: Connection[] = [];
  private readonly waiting = new Set<Job>();
  private isSweepDue = false;

  constructor(
    private readonly connect: Connect,
    private readonly url: URL,
    private readonly limit: number,
    private readonly idleMs: number,
  ) {}

  send(job: Job): () => void {
    if (this.busy < this.limit) this.start(job);
    else this.waiting.add(job);
    return () => void (this.waiting.delete(job) || job.connection?.abandon());
  }

  closeIdle(idleMs: number): void {
    for (const { socket, idleSince } of this.idle) if (now() - idleSince >= idleMs) socket.destroy();
    this.idle = this.idle.filter(({ socket }) => !socket.destroyed);
  }

  private start(job: Job): void {
    let connection = this.idle.pop();
    while (connection !== undefined && (!connection.socket.writable || now() - connection.idleSince > this.idleMs)) {
      connection.socket.destroy();
      connection = this.idle.pop();
    }
    this.busy++;
    (connection ?? new Connection(this.connect, this.url, (freed) => this.release(freed))).start(job);
  }

  private release(connection: Connection): void {
    this.busy--;
    if (!connection.socket.destroyed) this.idle.push(connection);
    if (!this.isSweepDue) this.sweepLater();
    if (this.waiting.size === 0) return;
    const [next] = this.waiting;
    this.waiting.delete(next);
    this.start(next);
  }

  private sweepLater(): void {
    this.isSweepDue = this.idle.length > 0;
    if (!this.isSweepDue) return;
    setTimer(this.idleMs, () => {
      this.closeIdle(this.idleMs);
      this.sweepLater();
    });
  }
}

class Connection {
  readonly socket: Socket;
  idleSince = 0;
  private readonly hostLine: string;
  private job?: Job;
  private parser!: AnswerParser;
  private isConnected = false;

  constructor(
    connect: Connect,
    url: URL,
    private readonly onFree: (connection: Connection) => void,
  ) {
    const socket = connect((bytes) => this.read(bytes));
    this.socket = socket;
    this.hostLine = `host: ${url.host}\r\n`;
    socket.once(url.protocol === 'https:' ? 'secureConnect' : 'connect', () => {
      this.isConnected = true;
    });
    socket.on('error', (error) => this.fail(error));
    socket.on('end', () => {
      const answer = this.job && this.parser.end();
      if (answer !== undefined) this.finish(answer);
      this.fail(new Error('the other side closed the connection'));
    });
    socket.on('close', () => this.fail(new Error('the connection was closed')));
  }

  start(job: Job): void {
    const { method, path, headers, body } = job.request;
    const { socket } = this;
    let head = `${method} ${path} HTTP/1.1\r\n${this.hostLine}`;
    for (const name in headers) if (headers[name] !== undefined) head += `${name}: ${headers[name]}\r\n`;
    if (body !== undefined || method[0] === 'P') head += `content-length: ${Buffer.byteLength(body ?? '')}\r\n`;
    job.connection = this;
    this.job = job;
    this.parser = new AnswerParser(method === 'HEAD');
    socket.ref();
    // Headers are Latin-1 and a body is UTF-8, so they can share a string only if the headers are ASCII.
    if (body === undefined) socket.write(`${head}\r\n`, 'latin1');
    else if (typeof body === 'string' && (headers === undefined || !/[^\0-\x7f]/.test(head)))
      socket.write(`${head}\r\n${body}`);
    else {
      socket.cork();
      socket.write(`${head}\r\n`, 'latin1');
      socket.write(body);
      socket.uncork();
    }
  }

  abandon(): void {
    this.socket.destroy();
    this.endJob();
  }

  private read(bytes: Buffer): void {
    let answer: Answer | undefined;
    try {
      if (this.job === undefined) throw new Error('bytes came that no request asked for');
      answer = this.parser.take(bytes);
    } catch (error) {
      this.fail(error);
    }
    if (answer !== undefined) this.finish(answer);
  }

  private finish(answer: Answer): void {
    // A refusal can come while the body is still being sent.
    if (!this.parser.keepsAlive || this.socket.writableLength > 0) this.socket.destroy();
    this.socket.unref();
    this.idleSince = now();
    this.endJob()?.handler.onAnswer(answer);
  }

  private fail(cause: unknown): void {
    const how = this.isConnected ? (this.parser.hasBegun ? 'failed' : 'closed') : 'unsent';
    this.socket.destroy();
    this.endJob()?.handler.onFailure(cause, how);
  }

  private endJob(): Job | undefined {
    const { job } = this;
    if (job === undefined) return undefined;
    this.job = job.connection = undefined;
    this.onFree(this);
    return job;
  }
}
