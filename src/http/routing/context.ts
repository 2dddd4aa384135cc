import type { IncomingMessage } from 'node:http';
import type { FastifyReply } from 'fastify';
import type { Cache } from '../../caches/cache.js';
import type { ProtocolName } from '../../caches/settings.js';
import type { Cluster } from '../../cluster/cluster.js';
import { KNOWN_HEADER, LOCAL_HEADER } from '../../cluster/messages.js';
import { Shards } from '../../cluster/shards.js';
import type { RouteTimings } from '../../metrics/request-timings.js';
import { LostValueError } from '../../store/storage.js';
import { Problem } from '../../support/problem.js';
import type { AccessLevel } from '../access/settings.js';
import type { Grant } from '../access/tokens.js';
import type { Connection } from '../transport/connection.js';
import type { ExchangeHandler } from '../transport/exchange.js';
import { HttpExchange } from '../transport/exchange.js';
import { checkFraming, PROBLEM_TYPE, problemBody } from '../transport/refusals.js';
import type { InProtocol, Protocol } from './protocol.js';
import { protocolFor } from './protocol.js';
import type { Services } from './services.js';

const CORS_METHODS = 'GET, HEAD, PUT, POST, PATCH, DELETE';
export const JSON_TYPE = 'application/json; charset=utf-8';

/** One request as the routes see it: who is calling, what they can call, and the exchange to answer on. */
export class RequestContext implements ExchangeHandler {
  readonly http: HttpExchange;
  grant!: Grant;

  private readonly started = performance.now();

  constructor(
    readonly services: Services,
    private readonly timings: RouteTimings,
    readonly request: IncomingMessage,
    connection?: Connection,
    reply?: FastifyReply,
  ) {
    this.http = new HttpExchange(this, services.transport, request, connection, reply);
  }

  /** The cluster, unless the server has none or the request is for this server's own store. */
  get cluster(): Cluster | undefined {
    const { cluster } = this.services;
    return cluster !== undefined && this.request.headers[LOCAL_HEADER] === undefined ? cluster : undefined;
  }

  /** Makes a call on a whole cache on every server. It is undefined where `cluster` is. */
  get shards(): Shards | undefined {
    const { cluster } = this;
    return cluster && new Shards(cluster, this.request.headers);
  }

  /** These are the caches that the caller's token covers. */
  get visibleCaches(): Cache[] {
    return this.services.registry.caches.filter((cache) => this.grant.covers(cache.name));
  }

  /** Lets a page of an allowed origin read the answer. Returns true if the request was a preflight, which it has answered. */
  handleCors(): boolean {
    const { method, headers } = this.request;
    if (headers.origin === undefined || !this.services.gate.allowsOrigin(headers.origin)) return false;
    this.http.setHeaders({
      'Access-Control-Allow-Origin': headers.origin,
      'Access-Control-Expose-Headers': '*',
      Vary: 'Origin',
    });
    if (method !== 'OPTIONS' || headers['access-control-request-method'] === undefined) return false;
    const allowed = headers['access-control-request-headers'] ?? '';
    this.http.send(204, [
      'Access-Control-Allow-Methods',
      CORS_METHODS,
      'Access-Control-Allow-Headers',
      allowed,
      'Access-Control-Max-Age',
      '600',
    ]);
    return true;
  }

  /** Logs an administrative change, with the name of the token that made it. */
  audit(message: string, fields: object): void {
    this.services.log.info({ audit: true, token: this.grant.tokenName ?? null, ...fields }, message);
  }

  /** Runs the checks that come before any route. */
  authenticate(access: AccessLevel | 'public'): void {
    checkFraming(this.request);
    if (access === 'public') return;
    this.grant = this.services.gate.authenticate(this.request.headers);
    this.grant.requireLevel(access);
  }

  /** Throws unless the caller has this level of access to the cache. Every way of naming a cache comes here. */
  authorize(ns: string, level: AccessLevel): void {
    this.grant.requireLevel(this.levelFor(ns, level));
    this.grant.requireCache(ns);
  }

  isAuthorized(ns: string, level: AccessLevel): boolean {
    return this.grant.hasLevel(this.levelFor(ns, level)) && this.grant.covers(ns);
  }

  /** Returns the protocol that this request is in, if any. */
  inProtocol(url = this.request.url as string): InProtocol<RequestContext> | undefined {
    const { protocols, registry } = this.services;
    return protocolFor(
      protocols as Record<ProtocolName, Protocol<RequestContext>>,
      registry,
      this.request.method as string,
      url,
    );
  }

  fail(error: unknown): void {
    if (!(error instanceof Problem || error instanceof LostValueError))
      this.services.log.error({ err: error }, 'request failed');
    const problem =
      error instanceof Problem ? error : new Problem('internal_error', 'The server failed. Its log has the cause.');
    const own = this.inProtocol()?.protocol.refusalOf?.(problem, this.request.method as string, this.grant);
    const { status, type, body } = own ?? { status: problem.status, type: PROBLEM_TYPE, body: problemBody(problem) };
    const headers = ['Content-Type', type, ...problem.headers];
    if (status === 503) headers.push('Retry-After', '1');
    this.http.refuse(status, headers, body);
  }

  observe(status: number): void {
    const { request, services } = this;
    const ms = performance.now() - this.started;
    this.timings.observe(request.method, status, ms / 1000);
    if (services.config.accessLog && request.headers[KNOWN_HEADER] === undefined) {
      // The query is left out, as it can hold a lease or a token that was sent in the wrong place.
      const path = request.url?.split('?')[0];
      services.log.info({ method: request.method, path, status, ms, token: this.grant?.tokenName }, 'request');
    }
  }

  private levelFor(ns: string, level: AccessLevel): AccessLevel {
    if (level !== 'write' || this.grant.access !== 'write') return level;
    const { protocol } = this.services.registry.settingsOf(ns);
    return protocol !== undefined && this.services.protocols[protocol].guardsEntries ? 'admin' : level;
  }
}
