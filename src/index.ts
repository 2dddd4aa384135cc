import type { FastifyInstance } from 'fastify';
import { givenConfig, resolveConfig } from './config/server-settings.js';
import type { Settings } from './config/written.js';
import { withoutUnset } from './fields/fields.js';
import type { AppOptions } from './http/lifecycle.js';

export { createCache, type LocalCache } from './caches/local-cache.js';
export type { CacheOptions } from './caches/settings.js';
export type { Settings } from './config/written.js';
export { Problem } from './support/problem.js';

const configOf = (settings: Settings) => resolveConfig({ lane: false, ...withoutUnset(givenConfig.read(settings)) });

// Both load Fastify only when called, so that a program that only wants a cache does not carry it.

/**
 * Returns the server as a Fastify instance that is not yet listening. It takes the settings of a configuration file.
 */
export async function buildApp(settings: Settings = {}, options: AppOptions = {}): Promise<FastifyInstance> {
  const config = configOf(settings);
  const { createApp } = await import('./http/standalone.js');
  return (await createApp(config, options)).app;
}

/**
 * Adds Larder's routes to an app of your own: `app.register(larderPlugin, { prefix: '/cache', maxMemory: '1GiB' })`.
 */
export async function larderPlugin(
  app: FastifyInstance,
  { prefix: _, now, ...settings }: Settings & Pick<AppOptions, 'now'> & { prefix?: string },
): Promise<void> {
  const config = configOf(settings);
  const { mountLarder } = await import('./http/app.js');
  await mountLarder(app, config, now);
}
