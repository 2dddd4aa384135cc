import type { Server } from 'node:https';
import { createSecureContext } from 'node:tls';
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../config/server-settings.js';
import type { Standalone } from '../http/standalone.js';
import { withTlsFiles } from '../http/transport/listener.js';
import { UserError } from '../support/text.js';

const RELOADED = [
  'tokens',
  'anonymous',
  'allowedHosts',
  'corsOrigins',
  'logLevel',
  'accessLog',
  'defaults',
  'caches',
] as const;

/** Applies what it can of a configuration that is read anew. If it throws, nothing has changed. */
export async function reload({ app, services }: Standalone, next: Config): Promise<void> {
  const { config, registry, gate, log, cluster } = services;
  // A file that is caught half-written must not open the server to everyone.
  if (next.tokens.length === 0 && !gate.isOpen)
    throw new UserError('It has no tokens. Doing without them takes a restart.');
  const tls = config.tls && next.tls;
  const files = tls && withTlsFiles(tls, (read) => createSecureContext(read) && read);
  await registry.reload(next.caches, next.defaults);
  if (files !== undefined) (app.server as Server).setSecureContext(files);
  Object.assign(config, Object.fromEntries(RELOADED.map((name) => [name, next[name]])), tls && { tls });
  const { peers, self } = next;
  if (cluster !== undefined && peers.length > 0 && !isDeepStrictEqual([peers, self], [config.peers, config.self]))
    cluster.reconfigure(Object.assign(config, { peers, self }));
  gate.apply(config);
  app.log.level = config.logLevel;

  const running: Record<string, unknown> = { ...config };
  const wanted: Record<string, unknown> = { ...next };
  for (const setting of Object.keys({ ...running, ...wanted }))
    if (!isDeepStrictEqual(running[setting], wanted[setting]))
      log.warn({ setting }, `${setting} has changed, and needs a restart`);
  for (const [cache, { source }] of registry.members)
    if (source === 'file' && !Object.hasOwn(next.caches, cache))
      log.warn({ cache }, `${cache} is no longer in the file. It stays until a restart, or DELETE /caches/${cache}`);
  log.info({}, 'configuration reloaded');
}
