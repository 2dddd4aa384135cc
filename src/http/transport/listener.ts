import { readFileSync } from 'node:fs';
import type { IncomingMessage, RequestListener } from 'node:http';
import { createServer, type Server } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { messageOf } from '../../support/problem.js';
import { UserError } from '../../support/text.js';
import type { Connection } from './connection.js';
import { checkIntervalMs } from './connections.js';
import { enableFastPath, FastPathRequest } from './fast-path.js';
import { MAX_HEADER_BYTES } from './refusals.js';
import type { TransportSettings } from './settings.js';
import { milliseconds } from './settings.js';
import type { Transport } from './transport.js';

const DRAIN_POLL_MS = 25;
const QUIET_TURN_MS = 0.2;
const QUIET_WAIT_MS = 500;

/** These are the requests that may skip the router, and what serves them. */
export interface FastPathRoutes {
  wants(request: IncomingMessage): boolean;
  serve(request: IncomingMessage, connection: Connection): void;
}

/** Wraps the Node server that Fastify runs on, with or without TLS. */
export class Listener {
  readonly server: Server;
  /** Under TLS, a socket does not count as a connection until its handshake is done. */
  private readonly sockets = new Set<Socket>();
  private accepted = 0;
  private graceEnd = 0;

  constructor(
    private readonly transport: Transport,
    router: RequestListener,
    fastPath: FastPathRoutes,
  ) {
    const { settings, connections } = transport;
    const server = serverFor(settings);
    this.server = server;
    server.timeout = 0;
    server.keepAliveTimeout = 0;
    server.maxConnections = settings.maxConnections;
    // Node's own method misses a connection that never sent a request, and cuts an answer that is ended but not yet
    // sent.
    server.closeIdleConnections = () => {
      if (performance.now() >= this.graceEnd) connections.closeIdle();
    };
    server.on('connection', (socket) => {
      this.accepted++;
      this.sockets.add(socket.once('close', () => this.sockets.delete(socket)));
    });
    server.on(settings.tls ? 'secureConnection' : 'connection', (socket: Socket) => {
      const connection = connections.of(socket);
      if (settings.lane) enableFastPath(socket, fastPath.wants, (request) => fastPath.serve(request, connection));
    });
    server.on(
      'request',
      (request, response) => (request as FastPathRequest).cameByFastPath || router(request, response),
    );
    server.on('checkExpectation', router);
    // With a listener here, Node leaves it to Larder to send 100 Continue once the request has passed its checks.
    server.on('checkContinue', (request, response) => {
      (request as FastPathRequest).awaitsContinue = true;
      router(request, response);
    });
  }

  /** Stops listening. Idle connections may still be used for `graceMs`. */
  async closePort(graceMs: number): Promise<void> {
    await this.emptyBacklog();
    this.graceEnd = performance.now() + graceMs;
    this.server.close();
  }

  /** Lets the requests in flight finish, once the port is closed. */
  async drain(): Promise<void> {
    const { server, transport, sockets } = this;
    const closeAll = () => {
      for (const socket of sockets) socket.destroy();
    };
    const closeIdle = () => (transport.connections.size === 0 ? closeAll() : server.closeIdleConnections());
    const idleCheck = setInterval(closeIdle, DRAIN_POLL_MS);
    const deadline = setTimeout(closeAll, milliseconds(transport.settings.shutdownTimeout));
    await Promise.all([...sockets].map((socket) => new Promise((resolve) => socket.once('close', resolve))));
    clearInterval(idleCheck);
    clearTimeout(deadline);
  }

  /**
   * Closing the port resets the connections that the kernel has queued, and Node accepts only one in each turn of the
   * event loop. This waits for a turn that accepts none, and that is too short for one to have arrived meanwhile.
   */
  private async emptyBacklog(): Promise<void> {
    await nextTurn();
    for (const end = performance.now() + QUIET_WAIT_MS; performance.now() < end; ) {
      const [accepted, start] = [this.accepted, performance.now()];
      await nextTurn();
      if (this.accepted === accepted && performance.now() - start < QUIET_TURN_MS) return;
    }
  }
}

function serverFor(settings: TransportSettings): Server {
  const { tls, stallTimeout, requestTimeout } = settings;
  const options = {
    IncomingMessage: FastPathRequest as typeof IncomingMessage,
    // `checkFraming` requires the header, and its error names the cause.
    requireHostHeader: false,
    maxHeaderSize: MAX_HEADER_BYTES,
    headersTimeout: milliseconds(Math.min(stallTimeout, requestTimeout ?? Infinity)),
    requestTimeout: milliseconds(requestTimeout ?? 0),
    connectionsCheckingInterval: checkIntervalMs(settings),
  };
  if (tls === undefined) return createServer(options);
  return withTlsFiles(tls, (files) =>
    createSecureServer({ ...options, ...files, handshakeTimeout: milliseconds(stallTimeout) }),
  );
}

export function withTlsFiles<Result>(
  tls: NonNullable<TransportSettings['tls']>,
  use: (files: { cert: Buffer; key: Buffer }) => Result,
): Result {
  try {
    return use({ cert: readFileSync(tls.cert), key: readFileSync(tls.key) });
  } catch (error) {
    throw new UserError(`Cannot use the TLS files ${tls.cert} and ${tls.key}: ${messageOf(error)}`);
  }
}
