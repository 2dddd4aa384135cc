import type { IncomingMessage } from 'node:http';
import type { FastifyInstance } from 'fastify';
import Fastify, { type FastifyBaseLogger } from 'fastify';
import { pino } from 'pino';
import { standardOutput } from '../support/log-output.js';
import { addOpenApi } from './admin/pages.js';
import { addRoutes } from './app.js';
import type { BatchRoute } from './batch/route.js';
import { BATCH_URL, batchRoute } from './batch/route.js';
import { isEntryUrl, serveEntry } from './entries/serve.js';
import { answerNotFound, answerRouterError, guardRequests } from './guard.js';
import type { AppOptions } from './lifecycle.js';
import { addLifecycle, createServices } from './lifecycle.js';
import { RequestContext } from './routing/context.js';
import { ENTRY_PATTERN, routeNameOf } from './routing/route.js';
import type { AppSettings, Services } from './routing/services.js';
import { shareBodies } from './transport/bodies.js';
import type { FastPathRoutes } from './transport/listener.js';
import { Listener } from './transport/listener.js';
import { answerClientError, MAX_HEADER_BYTES } from './transport/refusals.js';
import { Transport } from './transport/transport.js';

export interface Standalone {
  app: FastifyInstance;
  services: Services;
}

/**
 * Builds the whole server, which is not yet listening. `close()` drains it, and writes the snapshot if there is a
 * dataDir.
 */
export async function createApp(config: AppSettings, options: AppOptions = {}): Promise<Standalone> {
  const log = pino({ level: config.logLevel }, options.logStream ?? standardOutput);
  const transport = new Transport(config, true);
  const services = await createServices(transport, config, log, options.now);
  const batch = batchRoute(config);
  let listener!: Listener;
  const app = Fastify({
    loggerInstance: log as FastifyBaseLogger,
    childLoggerFactory: (logger) => logger,
    logController: new Fastify.LogController({ disableRequestLogging: true }),
    return503OnClosing: false,
    forceCloseConnections: false,
    // This timeout would also apply to `drain`, which has a limit of its own.
    pluginTimeout: 0,
    routerOptions: { maxParamLength: MAX_HEADER_BYTES },
    serverFactory(router) {
      listener = new Listener(transport, router, fastPathRoutes(services, batch));
      return listener.server;
    },
    clientErrorHandler: answerClientError,
    frameworkErrors: (_error, request, reply) => answerRouterError(services, request, reply),
  });
  guardRequests(app, services);
  answerNotFound(app);
  shareBodies(app, (request) => (request.routeOptions.config.isLarders ? undefined : request.larder?.http));
  await addOpenApi(app);
  await addRoutes(app, services, batch);
  await addLifecycle(app, services, listener);
  return { app, services };
}

/** Routes entries and batches to the same checks and handlers that Fastify would take them to. */
function fastPathRoutes(services: Services, batch: BatchRoute): FastPathRoutes {
  const entryTimings = services.timings.of(routeNameOf(ENTRY_PATTERN));
  const batchTimings = services.timings.of(BATCH_URL);
  const batchStart = `${BATCH_URL}?`;
  const isBatch = ({ method, url }: IncomingMessage) => method === 'POST' && (url as string).startsWith(batchStart);
  return {
    wants: (request) => isEntryUrl(request.url as string) || isBatch(request),
    serve(request, connection) {
      const inBatch = isBatch(request);
      const context = new RequestContext(services, inBatch ? batchTimings : entryTimings, request, connection);
      try {
        if (context.handleCors()) return;
        context.authenticate('read');
        if (inBatch) batch.serve(context);
        else serveEntry(context, request.url as string);
      } catch (error) {
        context.fail(error);
      }
    },
  };
}
