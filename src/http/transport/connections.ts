import type { Socket } from 'node:net';
import type { Inflight } from '../../support/inflight.js';
import { Connection } from './connection.js';
import { kernelQueuesOf } from './kernel-queues.js';
import type { TransportSettings } from './settings.js';
import { milliseconds } from './settings.js';

/**
 * A proxy takes an answer in steps of a megabyte or more, so a slow but steady reader behind one looks stalled. It gets
 * this long, unless another request is waiting for the memory that it holds.
 */
const PROXIED_READER_MS = 300_000;

export function checkIntervalMs({ stallTimeout, keepAliveTimeout }: TransportSettings): number {
  return Math.ceil(Math.min(1000, 250 * stallTimeout, 250 * keepAliveTimeout));
}

/**
 * Closes connections that are idle or stalled, by looking at all of them now and then. Node's own timeouts would
 * set and clear two timers for every request.
 */
export class Connections {
  private readonly open = new Map<Socket, Connection>();
  private timer?: NodeJS.Timeout;
  private asksKernel = false;

  /** `ownsSockets` is false inside another app, whose server decides about idle ones. */
  constructor(
    private readonly settings: TransportSettings,
    private readonly ownsSockets: boolean,
    private readonly inflight: Inflight,
  ) {}

  get size(): number {
    return this.open.size;
  }

  /** Under TLS, pass the socket that carries the decrypted bytes. */
  of(socket: Socket): Connection {
    const known = this.open.get(socket);
    if (known !== undefined) return known;
    const connection = new Connection(socket);
    if (socket.destroyed) return connection;
    this.open.set(socket, connection);
    this.timer ??= setInterval(() => this.check(), checkIntervalMs(this.settings)).unref();
    socket.once('close', () => {
      this.open.delete(socket);
      if (this.open.size > 0) return;
      clearInterval(this.timer);
      this.timer = undefined;
    });
    return connection;
  }

  /** Closes the connections that have been idle since the last call, including those that never sent a request. */
  closeIdle(): void {
    for (const connection of this.open.values())
      if (connection.check(1) === 'request' && connection.silentMs > 0) connection.socket.destroy();
  }

  private check(): void {
    const { stallTimeout, keepAliveTimeout, peers } = this.settings;
    const slowReaders: Connection[] = [];
    for (const connection of this.open.values()) {
      const awaited = connection.check(checkIntervalMs(this.settings));
      const { silentMs, onBodyStall, socket } = connection;
      const mayBeProxied = awaited === 'reader' && peers.length > 0 && !this.inflight.hasWaiters;
      const limitMs = milliseconds(awaited === 'request' ? keepAliveTimeout : stallTimeout);
      if (silentMs < Math.max(limitMs, mayBeProxied ? PROXIED_READER_MS : 0)) {
        if (awaited === 'reader' && silentMs > 0) slowReaders.push(connection);
      } else if (awaited === 'body' && onBodyStall !== undefined) onBodyStall();
      else if (awaited === 'reader' || this.ownsSockets) socket.destroy();
    }
    if (slowReaders.length > 0 && !this.asksKernel) void this.askKernel(slowReaders);
  }

  private async askKernel(readers: Connection[]): Promise<void> {
    this.asksKernel = true;
    const queues = await kernelQueuesOf(readers.map(({ socket }) => socket));
    for (const [i, connection] of readers.entries()) connection.noteKernelQueues(queues[i]);
    this.asksKernel = false;
  }
}
