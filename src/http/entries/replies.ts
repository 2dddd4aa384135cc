import type { Cache } from '../../caches/cache.js';
import type { Conditions } from '../../caches/conditions.js';
import { isNotModified, matchesWeakly } from '../../caches/conditions.js';
import type { Entry } from '../../caches/entry.js';
import { entryAt } from '../../caches/entry.js';
import type { UnstoredValue } from '../../origin/read-through.js';
import type { Attributes } from '../../store/attributes.js';
import { ExternalValue, LostValueError } from '../../store/storage.js';
import { MAX_INLINE_VALUE } from '../../store/store.js';
import { Problem } from '../../support/problem.js';
import type { RequestContext } from '../routing/context.js';
import { DEFAULT_TYPE } from '../routing/json-entries.js';
import { MAX_TEXT_BYTES } from '../transport/exchange.js';
import { PROBLEM_TYPE, problemBody } from '../transport/refusals.js';
import { rangeOf } from './ranges.js';

/** No browser runs these types, or sniffs them into a type that it runs. All other types are sandboxed. */
const INERT_TYPE = /^(application\/(octet-stream|json)|text\/plain)(; ?charset=[\w-]+)?$/i;
const MISS = problemBody(new Problem('key_not_found', 'The cache holds no value for this key.'));

let lastInertType = DEFAULT_TYPE;

/** `headers` are any that the caller adds. */
export function sendMiss(context: RequestContext, headers: string[]): void {
  headers.push('Content-Type', PROBLEM_TYPE);
  context.http.send(404, headers, MISS);
}

/** How a value is to be sent. */
export interface ResponseOptions extends Conditions {
  /** A protocol's own headers for a value, in place of its type. */
  headersOf?(attributes: Attributes): string[];
}

/**
 * Answers with a stored entry. `retry` reads it again after a wait for transfer memory, or if the value turns out to be
 * lost.
 */
export function sendSlot(
  context: RequestContext,
  cache: Cache,
  slot: number,
  options: ResponseOptions,
  headers: string[],
  retry: () => void,
): void {
  const { store, storage } = cache;
  const { request, http } = context;
  // A value that is not in memory is streamed, and reserves its own buffer.
  const length = storage.isImmediate ? store.valueLengthOf(slot) : 0;
  const isInline = storage.isImmediate && length <= MAX_INLINE_VALUE;
  const shared = isInline ? undefined : store.largeValueOf(slot);
  const isGet = request.method === 'GET';
  if (
    isGet &&
    !http.transport.inflight.hasCapacity(length, shared) &&
    !matchesWeakly(options.ifNoneMatch, cache.etagOf(slot))
  ) {
    http.follow(http.whenCapacity(length, retry, shared));
  } else if (!isInline || !isGet || request.headers.range !== undefined) {
    sendEntry(context, entryAt(cache, slot), options, headers, retry);
  } else if (addHeaders(context, headers, store.typeOf(slot), cache.etagOf(slot), cache.ttlOf(slot), options)) {
    http.send(200, headers, length <= MAX_TEXT_BYTES ? store.textOf(slot, 'latin1') : store.viewOf(slot));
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
    context.http.sendShared(status, headers, value, start, end);
    return;
  }
  const sending =
    request.method === 'HEAD'
      ? value.check().then(() => context.http.send(200, [...headers, 'Content-Length', `${value.length}`]))
      : context.http.sendSource(status, headers, value.open(start, end));
  sending.catch((error) => (error instanceof LostValueError ? context.http.attempt(retry) : context.fail(error)));
}

/** Answers with a value that could not be stored, as it arrives from the origin. */
export async function sendUnstored(
  context: RequestContext,
  { attributes, ttl, length, chunks }: UnstoredValue,
  options: ResponseOptions,
  headers: string[],
): Promise<void> {
  if (!addHeaders(context, headers, attributes, undefined, ttl, options)) return;
  if (length !== undefined) headers.push('Content-Length', `${length}`);
  await context.http.sendStream(200, headers, chunks);
}

export function withValidators(headers: string[], etag: string | undefined, ttl: number | undefined): string[] {
  if (etag !== undefined) headers.push('ETag', etag);
  if (ttl !== undefined) headers.push('Larder-TTL', `${Math.max(0, ttl)}`);
  return headers;
}

/** Returns false if it has answered a conditional request with a 304. */
function addHeaders(
  context: RequestContext,
  headers: string[],
  attributes: Attributes,
  etag: string | undefined,
  ttl: number | undefined,
  options: ResponseOptions,
): boolean {
  const { headersOf } = options;
  withValidators(headers, etag, ttl);
  if (isNotModified(options, etag)) {
    context.http.send(304, headers);
    return false;
  }
  if (headersOf !== undefined) {
    headers.push(...headersOf(attributes));
    return true;
  }
  const { contentType = DEFAULT_TYPE, contentEncoding } = attributes;
  headers.push('Content-Type', contentType);
  // A client that uses fetch asks for the other name, since fetch would unzip the value.
  if (contentEncoding !== undefined)
    headers.push(
      context.request.headers['larder-raw'] === undefined ? 'Content-Encoding' : 'Larder-Content-Encoding',
      contentEncoding,
    );
  if (contentType === DEFAULT_TYPE || contentType === lastInertType) return true;
  if (INERT_TYPE.test(contentType)) lastInertType = contentType;
  else headers.push('Content-Security-Policy', "sandbox; default-src 'none'", 'X-Content-Type-Options', 'nosniff');
  return true;
}
