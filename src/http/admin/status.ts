import type { FastifyInstance } from 'fastify';
import { KNOWN_HEADER } from '../../cluster/messages.js';
import { METRICS_TYPE } from '../../metrics/family.js';
import { scrape } from '../../metrics/scrape.js';
import { Problem } from '../../support/problem.js';
import { VERSION } from '../../support/version.js';
import { ACCESS_LEVELS } from '../access/settings.js';
import { addRoute } from '../routing/route.js';
import { answer, count, listOf, object, oneOf, problem, text } from '../routing/schemas.js';

const tag = 'Status';
const CLUSTER = object({
  self: { type: ['string', 'null'] },
  peers: listOf(
    object({
      url: text,
      id: count,
      state: oneOf(['up', 'stopping', 'down']),
      self: { type: 'boolean' },
      agrees: { type: 'boolean' },
    }),
  ),
});
const SERVER = object(
  { version: text, uptimeSeconds: count },
  {
    memory: object({ bytes: count, maxBytes: count, residentBytes: count }),
    disk: object({ freeBytes: count, totalBytes: count, isFull: { type: 'boolean' } }),
  },
);
const STATUS = object({ status: text });

export function addStatusRoutes(app: FastifyInstance): void {
  addRoute(app, {
    method: 'GET',
    url: '/metrics',
    access: 'read',
    operationId: 'metrics',
    tag,
    summary: "This server's metrics, for Prometheus",
    responses: { 200: answer("A token limited to some caches gets only those caches' series.", text, 'text/plain') },
    handle({ context, reply, services: { registry, transport, timings, cluster } }) {
      const server = { budget: registry.budget, inflight: transport.inflight, timings, cluster, disks: registry.disks };
      reply.type(METRICS_TYPE);
      return scrape(context.visibleCaches, context.grant.isLimited ? undefined : server);
    },
  });

  addRoute(app, {
    method: 'GET',
    url: '/status',
    access: 'read',
    operationId: 'getStatus',
    tag,
    summary: "This server's version, uptime, memory and disk",
    responses: { 200: answer('A token limited to some caches gets only the version and the uptime.', SERVER) },
    handle({
      context,
      services: {
        registry: { budget, disks },
      },
    }) {
      const basics = { version: VERSION, uptimeSeconds: Math.floor(process.uptime()) };
      if (context.grant.isLimited) return basics;
      const usage = disks?.usage();
      return {
        ...basics,
        memory: { bytes: budget.meter.bytes, maxBytes: budget.maxMemory, residentBytes: process.memoryUsage.rss() },
        disk: usage && { freeBytes: usage.freeBytes, totalBytes: usage.totalBytes, isFull: disks?.isFull },
      };
    },
  });

  addRoute(app, {
    method: 'GET',
    url: '/access',
    access: 'read',
    operationId: 'getAccess',
    tag,
    summary: 'What the caller may do',
    responses: { 200: answer('admin on a server with no tokens.', object({ access: oneOf(ACCESS_LEVELS) })) },
    handle: ({ context }) => ({ access: context.grant.access }),
  });

  addRoute(app, {
    method: 'GET',
    url: '/cluster',
    access: 'read',
    operationId: 'getCluster',
    tag,
    summary: 'The servers of the cluster, as the one that answers sees them',
    responses: { 200: answer('self is the URL of the server that answered. A single server has no peers.', CLUSTER) },
    async handle({ services: { cluster } }) {
      await cluster?.pending('', []);
      return { self: cluster?.self?.url ?? null, peers: cluster?.describePeers() ?? [] };
    },
  });

  addRoute(app, {
    method: 'GET',
    url: '/healthz',
    access: 'public',
    operationId: 'health',
    tag,
    summary: 'Whether the process is alive',
    responses: { 200: answer('It is.', STATUS) },
    handle: () => ({ status: 'ok' }),
  });

  addRoute(app, {
    method: 'GET',
    url: '/readyz',
    access: 'public',
    operationId: 'readiness',
    tag,
    summary: 'Whether the server wants traffic',
    responses: { 200: answer('It does.', STATUS), 503: problem('It is shutting down.') },
    handle({ context, services }) {
      const known = context.request.headers[KNOWN_HEADER];
      if (known !== undefined && services.cluster !== undefined)
        return { status: services.transport.phase, heartbeat: services.cluster.heartbeat(known) };
      if (services.transport.phase !== 'serving') throw new Problem('shutting_down', 'The server is shutting down.');
      return { status: 'ready' };
    },
  });
}
