import type { FastifyInstance, FastifyReply, RouteOptions } from 'fastify';
import { cacheName } from '../../caches/settings.js';
import type { Fields, JsonSchema, Values } from '../../fields/fields.js';
import { described, objectSchema } from '../../fields/fields.js';
import { Problem } from '../../support/problem.js';
import type { AccessLevel } from '../access/settings.js';
import type { RequestContext } from './context.js';
import { type JsonBody, readJson } from './json-body.js';
import { readCacheName, readQuery } from './query.js';
import { problem } from './schemas.js';
import type { Services } from './services.js';

/** `public` is for health checks and static pages, which hold nothing of any cache. */
export type Access = AccessLevel | 'public';

declare module 'fastify' {
  interface FastifyContextConfig {
    access?: Access;
    /** The route is not one that an embedder added. */
    isLarders?: boolean;
  }
  interface FastifyRequest {
    /** This is larder's view of the request. */
    larder: RequestContext;
  }
}

export interface RouteInput<Query> {
  context: RequestContext;
  reply: FastifyReply;
  services: Services;
  /** This is the cache named by the path or the query, which the caller's token covers. Empty if none is. */
  ns: string;
  query: Query;
  body: unknown;
}

/** A route's documentation, its level of access and its input. */
export interface RouteShape<Query extends Fields = Record<never, never>> {
  method: 'GET' | 'PUT' | 'POST' | 'DELETE';
  url: string;
  access: Access;
  operationId: string;
  tag: string;
  summary: string;
  /** Whether the query takes `ns`. */
  ns?: 'required' | 'optional';
  query?: Query;
  body?: JsonBody & { schema: JsonSchema };
  responses: Record<number, object>;
}

export interface Route<Query extends Fields> extends RouteShape<Query> {
  /** Returns its answer, as any Fastify handler does. */
  handle(input: RouteInput<Values<Query>>): unknown;
}

export const ENTRY_PATTERN = '/caches/:ns/*';

/** Returns a pattern as the documents and the metrics name it. */
export const routeNameOf = (pattern: string): string => pattern.replace(ENTRY_PATTERN, '/caches/:ns/:key');

export const NS = { ns: described('The name of the cache.', cacheName, 'app') };
const NS_PARAMS = objectSchema(NS, ['ns']);

export function commonSchema(access: Access, responses: Record<number, object>): object {
  const response = { ...responses, default: problem('A problem, whose detail says what to change.') };
  return access === 'public'
    ? { response, security: [] }
    : { response, description: `Needs ${access} access once tokens are set.` };
}

/** Returns fastify's options for a route, less its handler. */
export function optionsOf<Query extends Fields>(route: RouteShape<Query>): Omit<RouteOptions, 'handler'> {
  const { method, url, access, operationId, summary, body } = route;
  return {
    method,
    url,
    config: { access },
    schema: {
      operationId,
      summary,
      tags: [route.tag],
      querystring: objectSchema(queryOf(route), route.ns === 'required' ? ['ns'] : []),
      ...(url.includes(':ns') && { params: NS_PARAMS }),
      ...(body && { body: body.schema }),
      ...commonSchema(access, route.responses),
    },
  };
}

/** Registers an ordinary route, with its documentation, its access checks and the reading of its input. */
export function addRoute<Query extends Fields = Record<never, never>>(app: FastifyInstance, route: Route<Query>): void {
  const readTarget = targetReaderOf(route);
  app.route({
    ...optionsOf(route),
    async handler({ larder: context, params }, reply) {
      const { services } = context;
      const target = readTarget(context, (params as { ns?: string }).ns);
      const { body: json } = route;
      const body = json && (await new Promise((resolve) => readJson(context.http, json, resolve)));
      // The wait comes first: an answer cannot be refused once its work is done.
      const { inflight } = services.transport;
      if (route.access !== 'public' && !inflight.hasCapacity(inflight.smallBytes))
        await context.http.whenCapacity(inflight.smallBytes, () => {});
      return route.handle({ context, reply, services, ...target, body });
    },
  });
}

function queryOf<Query extends Fields>(route: RouteShape<Query>): Query & typeof NS {
  return { ...(route.ns && NS), ...route.query } as Query & typeof NS;
}

/** Reads a route's query, and the name of its cache, which the caller's token must cover. */
export function targetReaderOf<Query extends Fields>(
  route: RouteShape<Query>,
): (context: RequestContext, nsInPath?: string) => { ns: string; query: Values<Query> } {
  const fields = queryOf(route);
  return (context, nsInPath) => {
    const query = readQuery(context.request.url as string, fields);
    const ns = nsInPath === undefined ? ((query.ns as string | undefined) ?? '') : readCacheName(nsInPath);
    if (ns !== '') context.authorize(ns, route.access as AccessLevel);
    else if (route.ns === 'required') throw new Problem('invalid_parameter', 'ns is required: the name of the cache.');
    return { ns, query };
  };
}
