import type { ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { bytesSentOn, keepParsing, requestOn, responseOn } from './fast-path.js';

/** Once this many requests are queued on a connection, no more are read from it. */
const MAX_BACKLOG = 8;

/**
 * A connection waits for its client to read an answer, to send a body or to send a request, or it waits for the server.
 */
export type Awaited = 'reader' | 'body' | 'request' | 'server';

/** Keeps the requests of one socket in order, and tracks how long its client has been silent. */
export class Connection {
  /** This is set while an upload waits for its client, and is called if the upload stalls. */
  onBodyStall?: () => void;
  silentMs = 0;
  private progress = -1;
  private kernelQueues?: string;
  private backlog = 0;
  private holdsBack = false;

  constructor(readonly socket: Socket) {
    keepParsing(socket);
  }

  get awaited(): Awaited {
    if (this.socket.writableLength > 0) return 'reader';
    const request = requestOn(this.socket);
    if (this.onBodyStall !== undefined || (request?.complete === false && request.readableFlowing)) return 'body';
    return responseOn(this.socket) !== undefined || request?.fallback !== undefined ? 'server' : 'request';
  }

  /** Runs `serve` once the requests ahead have been answered. Node alone would start them all at once. */
  enqueue(response: ServerResponse, serve: () => void): void {
    const { socket } = this;
    const holdBack = () => this.backlog >= MAX_BACKLOG && socket.pause();
    // Node resumes a socket after each request that it parses.
    if (!this.holdsBack) socket.on('resume', holdBack);
    this.holdsBack = true;
    this.backlog++;
    holdBack();
    response.once('socket', () =>
      process.nextTick(() => {
        if (this.backlog-- === MAX_BACKLOG) socket.resume();
        serve();
      }),
    );
  }

  /** Silence is counted in checks and not by the clock, so that a pause of this process is not blamed on the client. */
  check(intervalMs: number): Awaited {
    const { awaited, socket } = this;
    const progress = bytesSentOn(socket) + (awaited === 'reader' ? 0 : socket.bytesRead);
    if (progress === this.progress && awaited !== 'server') this.silentMs += intervalMs;
    else this.noteKernelQueues(undefined);
    this.progress = progress;
    return awaited;
  }

  /** Any change in the kernel's queues since the last check counts as progress. */
  noteKernelQueues(queues: string | undefined): void {
    if (queues === undefined || queues !== (this.kernelQueues ?? queues)) this.silentMs = 0;
    this.kernelQueues = queues;
  }
}
