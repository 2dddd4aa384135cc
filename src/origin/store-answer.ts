import type { Cache } from '../caches/cache.js';
import type { NotStoredReason } from '../caches/counters.js';
import type { Entry } from '../caches/entry.js';
import { entryAt } from '../caches/entry.js';
import type { PendingLoad } from '../caches/pending-loads.js';
import type { WriteOutcome } from '../caches/writes.js';
import { headerText, isTag, MAX_TAGS } from '../caches/writes.js';
import { at } from '../fields/fields.js';
import type { Attributes, OriginMetadata } from '../store/attributes.js';
import { NONE } from '../store/memory.js';
import { messageOf, Problem } from '../support/problem.js';
import type { HeaderLines } from './freshness.js';
import { freshnessOf, privacyOf } from './freshness.js';
import type { OriginAnswer } from './origin.js';
import { LoadFailure } from './origin.js';

/** What a load came to, for all who waited for it. */
export interface Outcome {
  /** Left out if the origin has no such key. */
  entry?: Entry;
  /** Parameters of Cache-Status. */
  notes: string;
  /** It is for one caller only, who gets these headers with it. */
  privately?: string[];
  /** It carries a tag that was invalidated while it loaded. */
  outdated?: boolean;
  isStale?: boolean;
}

/** Undefined if they break the limits. Header bytes arrive as Latin-1, while tags in a query are UTF-8. */
function tagsIn(headers: HeaderLines): string[] | undefined {
  const split = (name: string, separator: RegExp) =>
    (headers[name] ?? []).flatMap((line) => Buffer.from(line, 'latin1').toString().split(separator));
  const listed = [...split('cache-tag', /,/), ...split('surrogate-key', /[ \t]+/)].map((tag) => tag.trim());
  const unique = [...new Set(listed.filter(Boolean))];
  return unique.length <= MAX_TAGS && unique.every(isTag) ? unique : undefined;
}

function headerIn(headers: HeaderLines, name: string): string | undefined {
  const text = name === 'content-type' ? headers[name]?.[0] : headers[name]?.join(',');
  try {
    return text ? at(name, () => headerText.read(text)) : undefined;
  } catch (error) {
    throw new LoadFailure('refused', new Problem('origin_failed', `The origin's ${messageOf(error)}`), { status: 200 });
  }
}

function privateHeaders(headers: HeaderLines): string[] {
  const passed = (name: string) => headers[name.toLowerCase()]?.join(', ');
  return ['Cache-Control', 'Vary'].flatMap((name) => (passed(name) ? [name, passed(name) as string] : []));
}

export function dropStale(cache: Cache, key: string): void {
  const slot = cache.peek(key, Infinity);
  if (slot !== NONE) cache.remove(slot, cache.isLive(slot) ? 'deleted' : 'expired');
}

/** Stores an answer if it may be. With a 304, the entry that it confirms is still there. */
export function settle(
  cache: Cache,
  key: string,
  pending: PendingLoad,
  { status, headers, timing, body }: OriginAnswer,
): Outcome {
  const { settings, pendingLoads } = cache;
  const confirmed = status === 304 ? entryAt(cache, cache.peek(key, Infinity)) : undefined;
  const { lifetime, age, metadata } = freshnessOf(headers, timing, confirmed?.attributes.origin);
  const given = tagsIn(headers);
  const described =
    confirmed?.attributes ??
    (body && {
      contentType: headerIn(headers, 'content-type'),
      contentEncoding: headerIn(headers, 'content-encoding'),
    });
  const attributes: Attributes = {
    ...described,
    tags: given?.length ? given : confirmed?.attributes.tags,
    origin: settings.originFreshness ? metadata : validatorsIn(metadata),
  };
  const value = confirmed?.value ?? body?.value;
  const entry = value && { value, attributes };
  const forwarded = `; fwd-status=${status}`;
  const unstored = (reason: NotStoredReason): Outcome => {
    if (entry !== undefined) cache.counters.origin.notStored[reason]++;
    return { entry, notes: `${forwarded}; detail=${reason}` };
  };
  const privacy = privacyOf(headers);
  const privately = privacy && privateHeaders(headers);

  // With its tags unknown, any invalidation may have been meant for it.
  if (
    !pendingLoads.mayStore(pending, attributes.tags) ||
    (given === undefined && pendingLoads.sawInvalidation(pending))
  ) {
    const newer = pending.superseded && !cache.dropped && privacy === undefined ? cache.peek(key) : NONE;
    if (newer !== NONE) return { ...unstored('overtaken'), entry: entryAt(cache, newer) };
    return { ...unstored(privacy ?? 'overtaken'), privately, outdated: !pending.superseded };
  }
  // Stored without all its tags, a value would outlive their invalidation.
  const refusal = privacy ?? (given === undefined ? 'invalid-tags' : undefined);
  if (refusal !== undefined || entry === undefined) {
    dropStale(cache, key);
    if (refusal !== undefined) return { ...unstored(refusal), privately };
    if (settings.notFoundTtl) cache.rememberNotFound(key, attributes.tags);
    return { notes: settings.notFoundTtl ? `${forwarded}; stored` : forwarded };
  }
  const ttl = settings.originFreshness && lifetime !== undefined ? lifetime - age : settings.ttl;
  try {
    let outcome: WriteOutcome = 'replaced';
    // A key that is being refreshed was admitted before.
    const admit = cache.peek(key, Infinity) === NONE ? undefined : 'always';
    if (confirmed !== undefined) cache.renew(key, attributes, ttl);
    else outcome = cache.put(key, entry.value, { ...attributes, ttl, admit });
    if (outcome === 'admission' || outcome === 'expired') return unstored(outcome);
    const slot = cache.peek(key, Infinity);
    return { entry: slot === NONE ? entry : entryAt(cache, slot, entry.value), notes: `${forwarded}; stored` };
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    dropStale(cache, key);
    return unstored(error.code === 'value_too_large' ? 'too-large' : 'storage-failed');
  }
}

function validatorsIn({ etag, lastModified }: OriginMetadata = {}): OriginMetadata | undefined {
  return (etag ?? lastModified) === undefined ? undefined : { etag, lastModified };
}
