import type { FastifyInstance } from 'fastify';
import type { Cache } from '../../caches/cache.js';
import type { Evicted, EvictRequest } from '../../caches/eviction.js';
import { checkNow, evict } from '../../caches/eviction.js';
import { invalidateDurably } from '../../caches/invalidation.js';
import { listKeys } from '../../caches/listing.js';
import type { Registry } from '../../caches/registry.js';
import { topKeys } from '../../caches/top.js';
import { MAX_TAGS, tag as tagField } from '../../caches/writes.js';
import type { Field } from '../../fields/fields.js';
import { anyText, choice, described, flag, Invalid, integer, repeated } from '../../fields/fields.js';
import { moment } from '../../fields/units.js';
import { MAX_KEY_BYTES } from '../../store/key.js';
import { Problem } from '../../support/problem.js';
import type { Work } from '../../support/slices.js';
import { inSlices } from '../../support/slices.js';
import { JSON_TYPE } from '../routing/context.js';
import { addRoute } from '../routing/route.js';
import { answer, count, EVICTED, KEY_PAGE, listOf, object, POPPED, text } from '../routing/schemas.js';
import type { AppSettings } from '../routing/services.js';
import { popHere } from './popping.js';

const MAX_EVICTION_STEPS = 100_000;
const MAX_PAGE = 1000;
const MAX_TOP = 100;
const tag = 'Operations';

const prefix: Field<string> = {
  schema: { type: 'string', description: 'Only keys that start with this.' },
  read(input) {
    if (Buffer.byteLength(anyText.read(input)) > MAX_KEY_BYTES)
      throw new Invalid(`is longer than a key can be (${MAX_KEY_BYTES} bytes).`);
    return input as string;
  },
};

async function evictFrom(registry: Registry, caches: Cache[], request: EvictRequest) {
  const evicted: Evicted[] = [];
  let removed = 0;
  for (const cache of caches) checkNow(cache, request.now);
  for (const cache of caches) await registry.saveClock(cache, request.now);
  function* evictFromEach(): Work {
    for (const cache of caches) {
      removed += yield* evict(cache, request, evicted);
      yield;
    }
  }
  await inSlices(evictFromEach());
  await Promise.all(caches.map(({ storage }) => storage.settled()));
  return { evicted, removed };
}

export function addOperationRoutes(app: FastifyInstance, { maxBatchBytes }: AppSettings): void {
  addRoute(app, {
    method: 'POST',
    url: '/evict',
    access: 'write',
    operationId: 'evict',
    tag,
    summary: 'Take eviction steps in one cache, or in each',
    ns: 'optional',
    query: {
      now: described('The time to judge expiry by. It sets a manual clock, and never a wall clock.', moment),
      count: described(
        'Steps in each cache. Default 1, or with only=expired all that has expired.',
        integer(0, MAX_EVICTION_STEPS),
      ),
      only: described('Remove nothing live.', choice(['expired'])),
    },
    responses: { 200: answer('evicted lists the steps; removed counts them under only=expired.', EVICTED) },
    async handle({ context, services, ns, query }) {
      const request = { now: query.now, count: query.count, onlyExpired: query.only !== undefined };
      if (ns === '' && (query.count ?? 1) * context.visibleCaches.length > MAX_EVICTION_STEPS) {
        throw new Problem(
          'invalid_parameter',
          `count over all caches comes to more than ${MAX_EVICTION_STEPS} steps. Give ns.`,
        );
      }
      const { registry } = services;
      const mayChange = (name: string) => context.isAuthorized(name, 'write');
      const local = () =>
        evictFrom(
          registry,
          ns === '' ? registry.caches.filter(({ name }) => mayChange(name)) : [registry.require(ns)],
          request,
        );
      const { evicted, removed } = await (context.shards?.evict(ns, request, mayChange) ?? local());
      // Single steps are how a caller drives a manual clock, and would flood the log.
      if (context.shards === undefined && !request.onlyExpired && (query.count ?? 1) > 1 && removed > 0)
        context.audit('entries evicted', { cache: ns || undefined, removed });
      if (!request.onlyExpired) return { evicted };
      return query.count === undefined ? { removed } : { evicted, removed };
    },
  });

  addRoute(app, {
    method: 'POST',
    url: '/pop',
    access: 'write',
    operationId: 'pop',
    tag,
    summary: 'Take live entries out, in the order of eviction',
    ns: 'required',
    query: { count: described('The most entries to take. Default 1.', integer(0, MAX_PAGE)) },
    responses: { 200: answer('Each entry goes to one caller only.', POPPED) },
    async handle({ context, reply, services, ns, query: { count = 1 } }) {
      if (context.shards !== undefined) return context.shards.pop(ns, count, maxBatchBytes);
      await services.cluster?.settled();
      const popped = await popHere(context, services.registry.require(ns), count, maxBatchBytes);
      reply.type(JSON_TYPE);
      return popped;
    },
  });

  addRoute(app, {
    method: 'GET',
    url: '/keys',
    access: 'read',
    operationId: 'listKeys',
    tag,
    summary: 'List keys, promoting nothing',
    ns: 'required',
    query: {
      prefix,
      key: described('Only this very key.', anyText),
      tag: described('Only entries with this tag.', tagField),
      limit: described('Default 100.', integer(1, MAX_PAGE)),
      cursor: described('From the previous page.', anyText),
    },
    responses: { 200: answer('cursor is null on the last page.', KEY_PAGE) },
    async handle({ context, services, ns, query }) {
      const wanted = { prefix: '', limit: 100, ...query, cursor: query.cursor || undefined };
      if (context.shards !== undefined) return context.shards.keys(ns, wanted);
      await services.cluster?.settled();
      return inSlices(listKeys(services.registry.require(ns), wanted));
    },
  });

  addRoute(app, {
    method: 'GET',
    url: '/top',
    access: 'read',
    operationId: 'listTopKeys',
    tag,
    summary: 'List the keys that have been read most of late, or the largest',
    ns: 'required',
    query: {
      by: described('Default reads.', choice(['reads', 'bytes'])),
      limit: described('Default 10.', integer(1, MAX_TOP)),
    },
    responses: {
      200: answer(
        'reads is an estimate, which halves every 30 seconds.',
        object({ keys: listOf(object({ key: text }, { reads: count, bytes: count })) }),
      ),
    },
    async handle({ context, services, ns, query: { by = 'reads', limit = 10 } }) {
      const query = { by, limit };
      return {
        keys: await (context.shards?.top(ns, query) ?? inSlices(topKeys(services.registry.require(ns), query))),
      };
    },
  });

  addRoute(app, {
    method: 'POST',
    url: '/invalidate',
    access: 'write',
    operationId: 'invalidate',
    tag,
    summary: 'Remove entries by prefix, by tag, or all',
    ns: 'required',
    query: {
      prefix,
      tag: described('Entries with this tag. Repeat it for those with any of several.', repeated(tagField, MAX_TAGS), [
        'prices',
      ]),
      all: described('Every entry.', flag),
    },
    responses: { 200: answer('The live entries that went.', object({ removed: count })) },
    async handle({ context, services, ns, query }) {
      if (query.prefix === '')
        throw new Problem('invalid_parameter', 'prefix is empty. To remove every entry, say all=true.');
      if ([query.prefix, query.tag, query.all].filter(Boolean).length !== 1) {
        throw new Problem('invalid_parameter', 'Give exactly one of prefix, tag and all=true.');
      }
      if (context.shards !== undefined) return { removed: await context.shards.invalidate(query) };
      const which = query.tag ? { tags: query.tag } : { prefix: query.prefix ?? '' };
      const removed = await invalidateDurably(services.registry.requireForChange(ns), which);
      context.audit('entries invalidated', { cache: ns, ...(query.all ? { all: true } : which), removed });
      return { removed };
    },
  });
}
