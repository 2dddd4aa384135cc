import type { FastifyInstance } from 'fastify';
import type { WallClock } from '../caches/clock.js';
import { UserError } from '../support/text.js';
import { addCacheRoutes } from './admin/caches.js';
import { addOperationRoutes } from './admin/operations.js';
import { addOpenApi, addPages } from './admin/pages.js';
import { addStatusRoutes } from './admin/status.js';
import type { BatchRoute } from './batch/route.js';
import { addBatchRoute, batchRoute } from './batch/route.js';
import { addEntryRoutes } from './entries/routes.js';
import { answerNotFound, guardRequests } from './guard.js';
import { addLifecycle, createServices } from './lifecycle.js';
import type { AppSettings, Services } from './routing/services.js';
import { leaveBodiesUnread } from './transport/bodies.js';
import { Transport } from './transport/transport.js';

/** Mounts Larder inside another Fastify app. Nothing that it sets affects the host's own routes. */
export async function mountLarder(app: FastifyInstance, config: AppSettings, now?: WallClock): Promise<void> {
  if (config.tls !== undefined || config.lane)
    throw new UserError("tls and lane are for Larder's own server. Set TLS on the app that registers the plugin.");
  const services = await createServices(new Transport(config, false), config, app.log, now);
  guardRequests(app, services);
  // With no prefix, unknown paths are the host's.
  if (app.prefix.length > 1) answerNotFound(app);
  await addOpenApi(app);
  await addRoutes(app, services, batchRoute(config));
  await addLifecycle(app, services);
}

/** Adds Larder's routes in a scope of their own. */
export async function addRoutes(parent: FastifyInstance, { config }: Services, batch: BatchRoute): Promise<void> {
  await parent.register(async (app) => {
    // The schemas are for the OpenAPI document: the fields behind them read the input.
    app.setValidatorCompiler(() => () => true);
    app.setSerializerCompiler(() => (answer) => JSON.stringify(answer));
    leaveBodiesUnread(app, (request) => request.larder.http);
    app.addHook('onRoute', (route) => {
      route.config = { ...route.config, isLarders: true };
    });
    app.addHook('onSend', (request, _reply, payload, done) =>
      done(null, request.larder ? request.larder.http.carry(payload) : payload),
    );
    addEntryRoutes(app);
    addCacheRoutes(app);
    addOperationRoutes(app, config);
    addBatchRoute(app, batch);
    addStatusRoutes(app);
    await addPages(app);
  });
}
