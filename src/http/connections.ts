import type { Server, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Config } from '../config/server-settings.js';

/** What Node keeps on a socket, and has no public name for. */
type HttpSocket = Socket & { _httpMessage?: ServerResponse | null; _handle?: { writeQueueSize?: number } };

/** A request that is waiting for its body may set this, to answer a stall itself. */
export interface Stallable {
  onStall?: () => void;
}

/** The response that is being prepared or sent on a socket. */
export function responseOn(socket: HttpSocket): ServerResponse | undefined {
  return socket._httpMessage ?? undefined;
}

export function checkIntervalMs({ stallTimeout, keepAliveTimeout }: Config): number {
  return Math.ceil(Math.min(1000, 250 * stallTimeout, 250 * keepAliveTimeout));
}

/**
 * Closes connections that are idle or stalled, by looking at all of them now and then. Node's own timeouts would
 * set and clear two timers for every request.
 */
export function watchConnections(server: Server, config: Config): void {
  const silences = new Map<HttpSocket, { progress: number; ms: number }>();
  const intervalMs = checkIntervalMs(config);
  server.timeout = 0;
  server.keepAliveTimeout = 0;
  server.on(config.tls ? 'secureConnection' : 'connection', (socket: Socket) => {
    silences.set(socket, { progress: -1, ms: 0 });
    socket.once('close', () => silences.delete(socket));
  });
  server.on('listening', () => {
    const timer = setInterval(() => {
      for (const [socket, silence] of silences) {
        const progress = socket.bytesRead + socket.bytesWritten - (socket._handle?.writeQueueSize ?? 0);
        // Counted in checks, not by the clock: a pause of this process is not the client's silence.
        silence.ms = progress === silence.progress && !isWorkedOn(socket) ? silence.ms + intervalMs : 0;
        silence.progress = progress;
        judge(socket, silence.ms / 1000, config);
      }
    }, intervalMs).unref();
    server.once('close', () => clearInterval(timer));
  });
}

/** The next move is the server's: a load, a lease or a wait for room. */
function isWorkedOn(socket: HttpSocket): boolean {
  const response = responseOn(socket);
  if (response === undefined || response.headersSent || socket.writableLength > 0) return false;
  return (response.req as Stallable).onStall === undefined;
}

function judge(socket: HttpSocket, silentSeconds: number, { stallTimeout, keepAliveTimeout }: Config): void {
  const response = responseOn(socket);
  const idle = response === undefined && socket.writableLength === 0;
  if (silentSeconds < (idle ? keepAliveTimeout : stallTimeout)) return;
  const onStall = (response?.req as Stallable | undefined)?.onStall;
  if (onStall === undefined) socket.destroy();
  else onStall();
}
