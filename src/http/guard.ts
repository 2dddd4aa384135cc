import type { FastifyError, FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { UNMATCHED } from '../metrics/request-timings.js';
import { Problem, quote } from '../support/problem.js';
import { badlyEncodedKey, isEntryUrl } from './entries/serve.js';
import { RequestContext } from './routing/context.js';
import { methodNotAllowed } from './routing/query.js';
import { routeNameOf } from './routing/route.js';
import type { Services } from './routing/services.js';

const METHODS = ['GET', 'HEAD', 'PUT', 'POST', 'PATCH', 'DELETE'] as const;

/**
 * Makes every request in this scope wait for those ahead of it and pass the access checks. Any failure becomes a
 * problem response.
 */
export function guardRequests(app: FastifyInstance, services: Services): void {
  const { transport, timings } = services;
  app.decorateRequest('larder');
  app.addHook('onRequest', (request, reply, done) =>
    transport.enqueue(request.raw, reply.raw, (connection) => {
      // A route that declares nothing is for admins, so none is ever open by oversight.
      const { url = UNMATCHED, access = request.is404 ? 'read' : 'admin' } = request.routeOptions.config;
      request.larder = new RequestContext(services, timings.of(routeNameOf(url)), request.raw, connection, reply);
      try {
        if (request.larder.handleCors()) return;
        request.larder.authenticate(access);
        if (request.is404) throw notRouted(app, request);
      } catch (error) {
        return done(error as Error);
      }
      done();
    }),
  );
  app.setErrorHandler((error: FastifyError, request) => {
    // An error from another plugin keeps its status, and its own handler formats it.
    const isForeign = !(error instanceof Problem) && error.statusCode !== undefined;
    if (isForeign || !request.larder) throw error;
    request.larder.fail(error);
  });
}

export function answerNotFound(app: FastifyInstance): void {
  app.setNotFoundHandler((request) => {
    throw notRouted(app, request);
  });
}

/** Answers a request whose URL the router itself cannot read. */
export function answerRouterError(services: Services, request: FastifyRequest, reply: FastifyReply): void {
  const context = new RequestContext(services, services.timings.of(UNMATCHED), request.raw, undefined, reply);
  context.http.attempt(() => {
    context.authenticate('read');
    throw isEntryUrl(request.url)
      ? badlyEncodedKey()
      : new Problem('bad_request', 'The path is not percent-encoded UTF-8. Write a % as %25.');
  });
}

function notRouted(app: FastifyInstance, request: FastifyRequest): Problem {
  const [path] = request.url.split('?');
  const allowed = METHODS.filter((method) => app.findRoute({ method, url: path }) !== null);
  if (allowed.length > 0 && !allowed.some((method) => method === request.method))
    return methodNotAllowed(request.method, allowed);
  return new Problem(
    'route_not_found',
    `There is nothing at ${quote(path)}. Entries are at /caches/:ns/:key, and /docs lists the rest.`,
  );
}
