import type { OriginMetadata } from '../store/attributes.js';
import type { CacheSettings } from './settings.js';

/** An expired entry is kept this long so that it can be revalidated, unless it is evicted first. */
const REVALIDATION_SECONDS = 86_400;

export type StaleUse = 'staleWhileRevalidate' | 'staleIfError';

/** Returns how many seconds past its deadline an entry may be served. */
export function staleSecondsOf(use: StaleUse, settings: CacheSettings, metadata?: OriginMetadata): number {
  return (settings.originFreshness ? metadata?.[use] : undefined) ?? settings[use];
}

/** Returns how many seconds past its deadline an entry can still be served or revalidated. */
export function keptSecondsOf(settings: CacheSettings, metadata?: OriginMetadata): number {
  if (settings.origin === undefined) return 0;
  return Math.max(
    staleSecondsOf('staleWhileRevalidate', settings, metadata),
    staleSecondsOf('staleIfError', settings, metadata),
    (metadata?.etag ?? metadata?.lastModified) === undefined ? 0 : REVALIDATION_SECONDS,
  );
}
