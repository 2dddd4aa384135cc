import type { IncomingMessage, ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { Inflight } from '../../support/inflight.js';
import type { Connection } from './connection.js';
import { Connections } from './connections.js';
import type { TransportSettings } from './settings.js';
import { milliseconds } from './settings.js';

/** This is what all the connections of one server share. */
export class Transport {
  /**
   * A server that is `leaving` still serves, but reports that it is not ready. One that is `draining` only finishes its
   * requests.
   */
  phase: 'serving' | 'leaving' | 'draining' = 'serving';
  readonly inflight: Inflight;
  readonly connections: Connections;

  constructor(
    readonly settings: TransportSettings,
    ownsSockets: boolean,
  ) {
    this.inflight = new Inflight(settings.maxInflightBytes, milliseconds(settings.stallTimeout));
    this.connections = new Connections(settings, ownsSockets, this.inflight);
  }

  /** Runs `serve` for a request that Fastify routed, once those ahead of it on its connection are answered. */
  enqueue(request: IncomingMessage, response: ServerResponse, serve: (connection?: Connection) => void): void {
    const isReal = request.socket instanceof Socket && request.httpVersionMajor === 1;
    const connection = isReal ? this.connections.of(request.socket) : undefined;
    if (connection !== undefined && response.socket === null) connection.enqueue(response, () => serve(connection));
    else serve(connection);
  }
}
