import type { FastifyInstance } from 'fastify';
import type { Cache } from '../../caches/cache.js';
import { asSettingsProblem, planChanges } from '../../caches/definitions.js';
import type { Description } from '../../caches/description.js';
import { describe } from '../../caches/description.js';
import { givenSettings, visibleSettings } from '../../caches/settings.js';
import { described, flag } from '../../fields/fields.js';
import type { Work } from '../../support/slices.js';
import { inSlices } from '../../support/slices.js';
import { addRoute } from '../routing/route.js';
import { ADVICE, answer, listOf, noBody, object } from '../routing/schemas.js';

const CACHE = { $ref: 'larder.Cache#' };
const tag = 'Caches';

function* describeAll(caches: Cache[]): Work<Description[]> {
  const descriptions: Description[] = [];
  for (const cache of caches) {
    if (cache.isOpen) descriptions.push(describe(cache));
    yield;
  }
  return descriptions;
}

export function addCacheRoutes(app: FastifyInstance): void {
  addRoute(app, {
    method: 'GET',
    url: '/caches',
    access: 'read',
    operationId: 'listCaches',
    tag,
    summary: 'Describe every cache',
    query: { local: described('In a cluster, describe only the server that answers.', flag) },
    responses: { 200: answer('The caches that the token covers.', object({ caches: listOf(CACHE) })) },
    handle: async ({ context, query }) => ({
      caches: await ((query.local ? undefined : context.shards)?.describeAll() ??
        inSlices(describeAll(context.visibleCaches))),
    }),
  });

  addRoute(app, {
    method: 'GET',
    url: '/caches/:ns',
    access: 'read',
    operationId: 'getCache',
    tag,
    summary: 'Describe a cache',
    responses: { 200: answer('Its settings, counters and occupancy.', CACHE) },
    handle: ({ context, services, ns }) => context.shards?.describe(ns) ?? describe(services.registry.require(ns)),
  });

  addRoute(app, {
    method: 'PUT',
    url: '/caches/:ns',
    access: 'admin',
    operationId: 'putCache',
    tag,
    summary: 'Create a cache, or change the settings named; null resets one',
    query: {
      dryRun: described('Check the change and describe its settings, but do not make it. The cache must exist.', flag),
    },
    body: { schema: { $ref: 'larder.Settings#' }, maxBytes: 64 * 1024, limitName: 'the limit for settings' },
    responses: { 200: answer('Reconfigured, keeping every entry that fits.', CACHE), 201: answer('Created.', CACHE) },
    async handle({ context, reply, services, ns, query, body = {} }) {
      const changes = asSettingsProblem(ns, () => givenSettings.read(body));
      if (query.dryRun) {
        const current = await (context.shards?.describe(ns) ?? describe(services.registry.require(ns)));
        return { ...current, settings: visibleSettings(planChanges(services.registry, ns, changes).settings) };
      }
      const local = async () => {
        const { cache, created } = await services.registry.configure(ns, changes);
        const { origin: _, originHeaders: __, ...shown } = changes;
        const settings = Object.fromEntries(Object.entries(shown).map(([name, value]) => [name, value ?? null]));
        context.audit(created ? 'cache created' : 'cache changed', { cache: ns, settings });
        return { description: describe(cache), created };
      };
      const { description, created } = await (context.shards?.configure(ns, body) ?? local());
      reply.code(created ? 201 : 200);
      return description;
    },
  });

  addRoute(app, {
    method: 'DELETE',
    url: '/caches/:ns',
    access: 'admin',
    operationId: 'dropCache',
    tag,
    summary: 'Drop a cache',
    responses: { 204: noBody('Dropped, and its memory is free.') },
    async handle({ context, reply, services, ns }) {
      await (context.shards ?? services.registry).drop(ns);
      if (context.shards === undefined) context.audit('cache dropped', { cache: ns });
      return reply.code(204).send();
    },
  });

  addRoute(app, {
    method: 'GET',
    url: '/definitions',
    access: 'read',
    operationId: 'listDefinitions',
    tag,
    summary: "This server's caches that were made over the API, which its peers ask for as they start",
    responses: {
      200: answer(
        'The settings that each was given, with no defaults filled in.',
        object({ caches: { type: 'object', additionalProperties: { $ref: 'larder.Settings#' } } }),
      ),
    },
    handle({ context, services }) {
      const made = [...services.registry.members].filter(
        ([name, { source }]) => source === 'api' && context.grant.covers(name),
      );
      return { caches: Object.fromEntries(made.map(([name, { given }]) => [name, given])) };
    },
  });

  addRoute(app, {
    method: 'GET',
    url: '/advice',
    access: 'read',
    operationId: 'getAdvice',
    tag,
    summary: 'Compare the policies on recent traffic',
    ns: 'required',
    responses: { 200: answer('With too little traffic to tell, there is no estimate and best is null.', ADVICE) },
    handle: ({ context, services, ns }) =>
      context.shards?.advice(ns) ?? services.registry.memberOf(ns).advisorManager.advice(),
  });
}
