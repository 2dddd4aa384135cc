import type { Cache } from '../../caches/cache.js';
import type { Conditions } from '../../caches/conditions.js';
import { checkIfMatch, matchesWeakly } from '../../caches/conditions.js';
import type { Entry } from '../../caches/entry.js';
import { entryAt } from '../../caches/entry.js';
import type { Attributes } from '../../store/attributes.js';
import { ExternalValue, LostValueError } from '../../store/storage.js';
import { MAX_INLINE_VALUE } from '../../store/store.js';
import { Problem } from '../../support/problem.js';
import type { RequestContext } from '../routing/context.js';
import { DEFAULT_TYPE } from '../routing/json-entries.js';
import { MAX_TEXT_BYTES } from '../transport/exchange.js';
import { PROBLEM_TYPE, problemBody } from '../transport/refusals.js';
import { rangeOf } from './ranges.js';

/** Types that no browser runs, or sniffs into something it runs. All others are sandboxed. */
const INERT_TYPE = /^(application\/(octet-stream|json)|text\/plain)(; ?charset=[\w-]+)?$/i;
const MISS = problemBody(new Problem('key_not_found', 'The cache holds no value for this key.'));

let lastInertType = DEFAULT_TYPE;

/** `headers` are any that the caller adds. */
export function sendMiss(context: RequestContext, headers: string[]): void {
  headers.push('Content-Type', PROBLEM_TYPE);
  context.send(404, headers, MISS);
}

/** How a value is to be sent. */
export interface ResponseOptions {
  conditions: Conditions;
  /** A protocol's own headers for a value, in place of its type. */
  headersOf?(attributes: Attributes): string[];
}

/** Answers with a stored entry. `retry` reads again, after a wait for room in flight or if the value is found lost. */
export function sendSlot(
  context: RequestContext,
  cache: Cache,
  slot: number,
  options: ResponseOptions,
  headers: string[],
  retry: () => void,
): void {
  const { store, disk } = cache;
  const { request } = context;
  const length = disk === undefined ? store.valueLengthOf(slot) : 0;
  const large = length > MAX_INLINE_VALUE ? store.largeValueOf(slot) : undefined;
  if (
    request.method === 'GET' &&
    !context.transport.inflight.hasCapacity(length, large) &&
    !matchesWeakly(options.conditions.ifNoneMatch, cache.etagOf(slot))
  ) {
    context.follow(context.whenCapacity(length, retry, large));
  } else if (
    disk !== undefined ||
    large !== undefined ||
    request.method === 'HEAD' ||
    request.headers.range !== undefined
  ) {
    sendEntry(context, entryAt(cache, slot), options, headers, retry);
  } else if (addHeaders(context, headers, store.typeOf(slot), cache.etagOf(slot), cache.ttlOf(slot), options)) {
    context.send(200, headers, length <= MAX_TEXT_BYTES ? store.textOf(slot, 'latin1') : store.viewOf(slot));
  }
}

/** Answers with a value that never changes, and which all who send it share. */
export function sendEntry(
  context: RequestContext,
  { value, attributes, etag, ttl }: Entry,
  options: ResponseOptions,
  headers: string[],
  retry: () => void,
): void {
  const { request } = context;
  if (!addHeaders(context, headers, attributes, etag, ttl, options)) return;
  const range = request.method === 'GET' ? rangeOf(request.headers, value.length, etag) : undefined;
  const [start, end] = range ?? [0, value.length];
  const status = range === undefined ? 200 : 206;
  headers.push('Accept-Ranges', 'bytes');
  if (range !== undefined) headers.push('Content-Range', `bytes ${start}-${end - 1}/${value.length}`);
  if (!(value instanceof ExternalValue)) {
    context.sendShared(status, headers, value, start, end);
    return;
  }
  const sending =
    request.method === 'HEAD'
      ? value.check().then(() => context.send(200, [...headers, 'Content-Length', `${value.length}`]))
      : context.sendSource(status, headers, value.open(start, end));
  sending.catch((error) => (error instanceof LostValueError ? context.attempt(retry) : context.fail(error)));
}

export function addValidators(headers: string[], etag: string | undefined, ttl: number | undefined): void {
  if (etag !== undefined) headers.push('ETag', etag);
  if (ttl !== undefined) headers.push('Larder-TTL', `${Math.max(0, ttl)}`);
}

/** False if the conditions have been answered with a 304. */
function addHeaders(
  context: RequestContext,
  headers: string[],
  attributes: Attributes,
  etag: string | undefined,
  ttl: number | undefined,
  { conditions: { ifMatch, ifNoneMatch }, headersOf }: ResponseOptions,
): boolean {
  checkIfMatch(ifMatch, etag ?? '');
  addValidators(headers, etag, ttl);
  if (matchesWeakly(ifNoneMatch, etag ?? '')) {
    context.send(304, headers);
    return false;
  }
  if (headersOf !== undefined) {
    headers.push(...headersOf(attributes));
    return true;
  }
  const { contentType = DEFAULT_TYPE, contentEncoding } = attributes;
  headers.push('Content-Type', contentType);
  if (contentEncoding !== undefined) headers.push('Content-Encoding', contentEncoding);
  if (contentType === DEFAULT_TYPE || contentType === lastInertType) return true;
  if (INERT_TYPE.test(contentType)) lastInertType = contentType;
  else headers.push('Content-Security-Policy', "sandbox; default-src 'none'", 'X-Content-Type-Options', 'nosniff');
  return true;
}
