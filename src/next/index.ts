export { createCacheHandler } from './cache-handler.js';
export type { NextCacheOptions } from './tagged-store.js';
export { createUseCacheHandler } from './use-cache-handler.js';
