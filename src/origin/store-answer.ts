import { Cache } from '../caches/cache.js';
import type { NotStoredReason } from '../caches/counters.js';
import type { Entry } from '../caches/entry.js';
import { entryAt } from '../caches/entry.js';
import { put, renew } from '../caches/operations.js';
import type { PendingLoad } from '../caches/pending-loads.js';
import { resolveSettings } from '../caches/settings.js';
import type { WriteOutcome } from '../caches/writes.js';
import { headerText, isTag, MAX_TAGS } from '../caches/writes.js';
import { at } from '../fields/fields.js';
import type { Attributes, OriginMetadata } from '../store/attributes.js';
import { NONE } from '../store/memory.js';
import type { SharedValue } from '../store/storage.js';
import { messageOf, Problem } from '../support/problem.js';
import type { Sink } from '../support/streams.js';
import type { HeaderLines } from './freshness.js';
import { freshnessOf, privacyOf } from './freshness.js';
import type { AnswerHead, OriginAnswer } from './origin.js';
import { LoadFailure } from './origin.js';

/** The result of a load, for all the callers that waited for it. */
export interface Outcome {
  /** The entry is left out if the origin has no such key. */
  entry?: Entry;
  /** The parameters of Cache-Status. */
  parameters: string;
  /** An answer that is for one caller only carries these headers. */
  privateHeaders?: string[];
  /** Whether the value has a tag that was invalidated during the load. */
  isOutdated?: boolean;
  isStale?: boolean;
  /** Set for a value that could not be staged. One caller may take the body, and the others must load their own. */
  passThrough?: { answer?: OriginAnswer };
}

/** What a protocol adds to a load for its cache. */
export interface LoadHooks {
  /** Returns the content type to store, if the protocol keeps headers of its own in it. */
  contentTypeOf?(key: string, headers: HeaderLines): string | undefined;
  /** Wraps a sink, to verify the value that goes into it. */
  wrapSink?<Value>(key: string, sink: Sink<Value>): Sink<Value>;
}

const MAX_NEGATIVE_ENTRIES = 100_000;

/** Returns undefined if the tags break the limits. Header bytes arrive as Latin-1, while tags in a query are UTF-8. */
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

function privateHeadersIn(headers: HeaderLines): string[] {
  const passed = (name: string) => headers[name.toLowerCase()]?.join(', ');
  return ['Cache-Control', 'Vary'].flatMap((name) => (passed(name) ? [name, passed(name) as string] : []));
}

export function dropStale(cache: Cache, key: string): void {
  const slot = cache.peek(key, Infinity);
  if (slot !== NONE) cache.remove(slot, cache.isLive(slot) ? 'deleted' : 'expired');
}

/** Reads what an answer's headers say of its value. `stored` are the attributes of the entry that a 304 confirms. */
export function interpret({ settings }: Cache, key: string, head: AnswerHead, hooks?: LoadHooks, stored?: Attributes) {
  const { status, headers, timing } = head;
  const { lifetime, age, metadata } = freshnessOf(headers, timing, stored?.origin);
  const tags = tagsIn(headers);
  const described =
    status === 200
      ? {
          contentType: hooks?.contentTypeOf?.(key, headers) ?? headerIn(headers, 'content-type'),
          contentEncoding: headerIn(headers, 'content-encoding'),
        }
      : stored;
  const attributes: Attributes = {
    ...described,
    tags: tags?.length ? tags : stored?.tags,
    origin: settings.originFreshness ? metadata : validatorsIn(metadata),
  };
  const ownTtl = settings.originFreshness && lifetime !== undefined ? lifetime - age : settings.ttl;
  // Another Larder says how long its own copy lives, rounded up to a second.
  const upstreamTtl = /^\d+$/.test(headers['larder-ttl']?.[0] ?? '')
    ? Number(headers['larder-ttl']?.[0]) - 1
    : Infinity;
  const privacy = privacyOf(headers);
  const privateHeaders = privacy && privateHeadersIn(headers);
  return { attributes, ttl: Math.min(ownTtl, upstreamTtl), hasValidTags: tags !== undefined, privacy, privateHeaders };
}

/** A value that is not stored still says how long it is fresh, so that a cache in front keeps it no longer. */
export const ttlToReport = (ttl: number): number | undefined =>
  ttl === Infinity ? undefined : Math.max(0, Math.ceil(ttl));

/** Stores an answer if it may be stored. After a 304, the entry that it confirms must still be there. */
export function storeAnswer(
  cache: Cache,
  key: string,
  pending: PendingLoad,
  answer: OriginAnswer,
  hooks?: LoadHooks,
): Outcome {
  const { settings, pendingLoads } = cache;
  const { status, staged, body, refusal } = answer;
  const confirmed = status === 304 ? entryAt(cache, cache.peek(key, Infinity)) : undefined;
  const { attributes, ttl, hasValidTags, privacy, privateHeaders } = interpret(
    cache,
    key,
    answer,
    hooks,
    confirmed?.attributes,
  );
  const value = confirmed?.value ?? staged?.value ?? body?.whole;
  const entry = value && { value, attributes, ttl: ttlToReport(ttl) };
  const isFound = status === 200 || status === 304;
  const forwarded = `; fwd-status=${status}`;
  const unstored = (reason: NotStoredReason): Outcome => {
    if (isFound) cache.counters.origin.notStored[reason]++;
    const passThrough =
      isFound && entry === undefined ? { answer: body?.isRepeatable ? answer : undefined } : undefined;
    return { entry, passThrough, privateHeaders, parameters: `${forwarded}; detail=${reason}` };
  };
  const failed = ({ code }: Problem) => {
    dropStale(cache, key);
    return unstored(code === 'value_too_large' ? 'too-large' : 'storage-failed');
  };

  // If a value's tags are not known, any invalidation may have been meant for it.
  if (!pendingLoads.mayStore(pending, attributes.tags) || (!hasValidTags && pendingLoads.sawInvalidation(pending))) {
    const newer = pending.superseded && cache.isOpen && privacy === undefined ? cache.peek(key) : NONE;
    const outcome = unstored(privacy ?? 'overtaken');
    if (newer !== NONE) return { parameters: outcome.parameters, entry: entryAt(cache, newer) };
    return { ...outcome, entry: entry && { ...entry, ttl: 0 }, isOutdated: !pending.superseded };
  }
  // A value that was stored without all its tags would outlive their invalidation.
  const reason = privacy ?? (hasValidTags ? undefined : 'invalid-tags');
  if (reason !== undefined || !isFound) {
    dropStale(cache, key);
    if (reason !== undefined) return unstored(reason);
    if (settings.notFoundTtl) rememberNotFound(cache, key, attributes.tags);
    return { parameters: settings.notFoundTtl ? `${forwarded}; stored` : forwarded };
  }
  if (refusal !== undefined) return failed(refusal);
  try {
    let outcome: WriteOutcome = 'replaced';
    // A key that is being refreshed was admitted before.
    const admit = cache.peek(key, Infinity) === NONE ? undefined : 'always';
    if (confirmed !== undefined) renew(cache, key, attributes, ttl);
    else outcome = put(cache, key, value as SharedValue, { ...attributes, ttl, admit });
    if (outcome === 'admission' || outcome === 'expired') return unstored(outcome);
    const slot = cache.peek(key, Infinity);
    return { entry: slot === NONE ? entry : entryAt(cache, slot, value), parameters: `${forwarded}; stored` };
  } catch (error) {
    if (!(error instanceof Problem)) throw error;
    return failed(error);
  }
}

function rememberNotFound(cache: Cache, key: string, tags: readonly string[] | undefined): void {
  const { name, budget, clock, share } = cache;
  const settings = resolveSettings({ policy: 'heaped', maxEntries: MAX_NEGATIVE_ENTRIES }, {}, budget.maxMemory);
  cache.negativeCache ??= new Cache(name, settings, budget, clock.steady, undefined, share);
  put(cache.negativeCache, key, new Uint8Array(0), { tags, ttl: cache.settings.notFoundTtl });
}

function validatorsIn({ etag, lastModified }: OriginMetadata = {}): OriginMetadata | undefined {
  return (etag ?? lastModified) === undefined ? undefined : { etag, lastModified };
}
