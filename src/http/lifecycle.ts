import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyInstance } from 'fastify';
import type { WallClock } from '../caches/clock.js';
import { Leases } from '../caches/leases.js';
import { startMaintenance } from '../caches/maintenance.js';
import { Registry } from '../caches/registry.js';
import { PeerDefinitions } from '../cluster/definitions.js';
import { STOP_NOTICE_MS } from '../cluster/messages.js';
import { Disks } from '../disk/disks.js';
import { RequestTimings } from '../metrics/request-timings.js';
import { watchProcess } from '../metrics/scrape.js';
import { ReadThrough } from '../origin/read-through.js';
import { DataDir } from '../snapshot/data-dir.js';
import type { Log } from '../support/log.js';
import { Gate, isLoopback } from './access/gate.js';
import { PROTOCOL_BY_NAME } from './protocols/catalog.js';
import type { AppSettings, Services } from './routing/services.js';
import type { Listener } from './transport/listener.js';
import { milliseconds } from './transport/settings.js';
import type { Transport } from './transport/transport.js';

/**
 * The balancer gets this long to use up or drop its idle connections. A request sent on one as it closed would be lost.
 */
const PROXY_GRACE_MS = 1000;

export interface AppOptions {
  /** Milliseconds since the Unix epoch. Default `Date.now`. */
  now?: WallClock;
  /** Where the log's JSON lines go. Default standard output. */
  logStream?: { write(line: string): void };
}

export async function createServices(
  transport: Transport,
  config: AppSettings,
  log: Log,
  now?: WallClock,
): Promise<Services> {
  const disks =
    config.dataDir === undefined ? undefined : new Disks(config.dataDir, milliseconds(config.stallTimeout), log);
  const registry = new Registry(config, now, disks);
  for (const [name, given] of Object.entries(config.caches)) registry.create(name, given, 'file');

  watchProcess();
  return {
    config,
    log,
    registry,
    transport,
    gate: new Gate(config),
    timings: new RequestTimings(),
    leases: new Leases(),
    protocols: PROTOCOL_BY_NAME,
    readThrough: new ReadThrough(
      transport.inflight,
      ({ settings: { protocol } }) => protocol && PROTOCOL_BY_NAME[protocol],
      log,
    ),
    cluster:
      config.peers.length === 0
        ? undefined
        : new (await import('../cluster/cluster.js')).Cluster(config, registry, log),
  };
}

/** Restores what dataDir holds, and ties the caches to the app's start and stop. */
export async function addLifecycle(app: FastifyInstance, services: Services, listener?: Listener): Promise<void> {
  const { config, registry, gate, log, cluster } = services;
  const adminSecrets = () => config.tokens.filter(({ access }) => access === 'admin').map(({ token }) => token);
  const definitions = cluster && new PeerDefinitions(cluster, registry, adminSecrets, log);
  const dataDir = config.dataDir === undefined ? undefined : await DataDir.open(config.dataDir, registry, log);
  try {
    dataDir?.restoreDefinitions();
    await definitions?.fetch();
    for (const [name, given] of Object.entries(config.starterCaches)) {
      if (registry.find(name) === undefined) registry.restore(name, given, 'starter', log);
    }
    dataDir?.restoreEntries();
  } catch (error) {
    definitions?.stop();
    await dataDir?.unlock();
    throw error;
  }
  const stopMaintenance = startMaintenance(registry);
  if (cluster !== undefined) {
    const { inject } = await import('light-my-request');
    cluster.callSelf = async ({ method, path, headers, body }) => {
      const reply = await inject(app.routing as never, { method, url: app.prefix + path, headers, payload: body });
      return { status: reply.statusCode, body: reply.rawPayload };
    };
  }

  app.server.once('listening', () => {
    cluster?.start(dataDir?.ownership);
    const address = app.server.address();
    gate.onLoopback = typeof address !== 'object' || address === null || isLoopback(address.address);
    if (!gate.onLoopback && gate.isOpen)
      log.warn({}, 'listening beyond loopback with no token: anyone who can connect has full access');
  });
  if (dataDir !== undefined) {
    // The snapshot is removed only once the port is open, or a failed start would lose it. Injected requests need no
    // port.
    app.server.once('listening', () => dataDir.retireSnapshot());
    app.addHook('onRequest', (_request, _reply, done) => {
      dataDir.retireSnapshot();
      done();
    });
  }
  app.addHook('preClose', async () => {
    const { listening } = app.server;
    services.transport.phase = 'leaving';
    definitions?.stop();
    // Peers make requests wait from the moment they hear of the stop, so they are told as late as can be.
    const noticeMs = cluster === undefined ? 0 : STOP_NOTICE_MS;
    if (listening) await sleep(Math.max(0, milliseconds(config.shutdownDelay) - noticeMs));
    if (cluster !== undefined) cluster.isStopping = true;
    if (listening && noticeMs > 0) await sleep(noticeMs);
    if (listening) await listener?.closePort(cluster === undefined ? 0 : PROXY_GRACE_MS);
    services.transport.phase = 'draining';
    services.leases.endAll();
    if (listening) await listener?.drain();
  });
  app.addHook('onClose', async () => {
    await Promise.all([stopMaintenance(), services.readThrough.close(), cluster?.close()]);
    if (registry.disks !== undefined) registry.disks.isStopping = true;
    await registry.idle();
    await dataDir?.close();
  });
}
