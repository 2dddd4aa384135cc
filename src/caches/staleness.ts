import type { OriginMetadata } from '../store/attributes.js';
import type { CacheSettings } from './settings.js';

/** How long an expired entry is kept for its validator, if its room is not needed. */
const REVALIDATION_SECONDS = 86_400;

export type StaleUse = 'staleWhileRevalidate' | 'staleIfError';

/** Seconds past its deadline that an entry may be served. */
export function staleSecondsOf(use: StaleUse, settings: CacheSettings, metadata?: OriginMetadata): number {
  return (settings.originFreshness ? metadata?.[use] : undefined) ?? settings[use];
}

/** Seconds past its deadline that an entry is of any use. */
export function keptSecondsOf(settings: CacheSettings, metadata?: OriginMetadata): number {
  if (settings.origin === undefined) return 0;
  return Math.max(
    staleSecondsOf('staleWhileRevalidate', settings, metadata),
    staleSecondsOf('staleIfError', settings, metadata),
    (metadata?.etag ?? metadata?.lastModified) === undefined ? 0 : REVALIDATION_SECONDS,
  );
}
