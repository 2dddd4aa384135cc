import type { StaleUse } from '../caches/staleness.js';
import type { OriginMetadata } from '../store/attributes.js';

// These functions apply the rules of RFC 9111 and RFC 5861 for a shared cache. Times are in seconds.

export type HeaderLines = Record<string, string[] | undefined>;

/** Section 1.2.2 sets this limit. */
const MAX_SECONDS = 2 ** 31;
const MAX_VALIDATOR_LENGTH = 1024;
const MONTHS = ['jan', 'feb', 'mar', 'apr', 'may', 'jun', 'jul', 'aug', 'sep', 'oct', 'nov', 'dec'];
const DIRECTIVE = /([^\s,="]+)(?:\s*=\s*(?:"((?:[^"\\]|\\.)*)"?|([^\s,]*)))?|"(?:[^"\\]|\\.)*"?/g;
const TIME = '(?<time>\\d\\d:\\d\\d:\\d\\d)';
/**
 * These are the three date forms of RFC 9110, 5.6.7. Date.parse would also take "0", and would read some as local time.
 */
const DATE_FORMS = [
  `^[a-z]{3}, (?<day>\\d\\d) (?<month>[a-z]{3}) (?<year>\\d{4}) ${TIME} GMT$`,
  `^[a-z]{6,9}, (?<day>\\d\\d)-(?<month>[a-z]{3})-(?<year>\\d\\d) ${TIME} GMT$`,
  `^[a-z]{3} (?<month>[a-z]{3}) (?<day>[ \\d]\\d) ${TIME} (?<year>\\d{4})$`,
].map((form) => new RegExp(form, 'i'));

/** This is when the request left and when the answer's head came, in Unix seconds. */
export interface Timing {
  sentAt: number;
  receivedAt: number;
}

export interface Freshness {
  /** This is left out if the origin gives no lifetime. */
  lifetime?: number;
  /** This is how old the answer already was when it came. */
  age: number;
  /** This is left out if there is nothing to store. */
  metadata?: OriginMetadata;
}

/** If a directive comes twice, the first counts (4.2.1). A directive with no argument has the empty text. */
function directivesIn(headers: HeaderLines): Map<string, string> {
  const directives = new Map<string, string>();
  for (const line of headers['cache-control'] ?? []) {
    for (const [, name, quoted, bare] of line.matchAll(DIRECTIVE))
      if (name !== undefined && !directives.has(name.toLowerCase()))
        directives.set(name.toLowerCase(), quoted ?? bare ?? '');
  }
  return directives;
}

function deltaSeconds(text: string | undefined): number | undefined {
  return text !== undefined && /^\d+$/.test(text) ? Math.min(Number(text), MAX_SECONDS) : undefined;
}

export function parseHttpDate(text: string | undefined, now: number): number | undefined {
  const parts = DATE_FORMS.map((form) => form.exec(text?.trim() ?? '')).find(Boolean)?.groups;
  const month = MONTHS.indexOf(parts?.month.toLowerCase() ?? '');
  if (parts === undefined || month < 0) return undefined;
  let year = Number(parts.year);
  if (parts.year.length === 2) {
    const latest = new Date(now * 1000).getUTCFullYear() + 50;
    year += Math.floor((latest - year) / 100) * 100;
  }
  const [hours, minutes, seconds] = parts.time.split(':').map(Number);
  return Date.UTC(year, month, Number(parts.day), hours, minutes, seconds) / 1000;
}

/**
 * Returns why an answer is for one caller only (3 and 4.1). Unlike in the RFC, `private="field"` applies to the whole
 * answer.
 */
export function privacyOf(headers: HeaderLines): 'private' | 'no-store' | 'vary' | undefined {
  const directives = directivesIn(headers);
  if (directives.has('no-store')) return 'no-store';
  if (directives.has('private')) return 'private';
  return headers.vary?.some((line) => line.split(',').some((name) => name.trim() === '*')) ? 'vary' : undefined;
}

/**
 * Works out the freshness of a 200 or a 304. For a 304, the stored metadata applies wherever the answer is silent
 * (3.2). As 4.2.3 allows, age comes from Age and the time in transit, so an origin's slow clock does not shorten a
 * max-age.
 */
export function freshnessOf(
  headers: HeaderLines,
  { sentAt, receivedAt }: Timing,
  stored: OriginMetadata = {},
): Freshness {
  const directives = directivesIn(headers);
  let age = (deltaSeconds(headers.age?.[0].split(',')[0].trim()) ?? 0) + Math.max(0, receivedAt - sentAt);
  const limit = directives.get('s-maxage') ?? directives.get('max-age');
  // An argument that is not a number makes the answer stale (4.2.1).
  let lifetime = directives.has('no-cache') ? 0 : limit === undefined ? undefined : (deltaSeconds(limit) ?? 0);
  const saysNothing = headers['cache-control'] === undefined;
  if (saysNothing && (headers.expires === undefined || stored.lifetime)) lifetime = stored.lifetime;
  // A date in Expires will have passed by the next revalidation, so it gives no lifetime for renewals.
  const renewal = lifetime ?? (headers.expires && 0);
  if (lifetime === undefined && headers.expires !== undefined) {
    const date = parseHttpDate(headers.date?.[0], receivedAt) ?? receivedAt;
    const expires = new Set(headers.expires).size === 1 ? parseHttpDate(headers.expires[0], receivedAt) : undefined;
    lifetime = Math.max(0, (expires ?? date) - date);
    age = Math.max(age, receivedAt - date);
  }

  const validator = (name: string) => headers[name]?.find((text) => text !== '' && text.length <= MAX_VALIDATOR_LENGTH);
  const etag = validator('etag') ?? stored.etag;
  const lastModified = validator('last-modified') ?? stored.lastModified;
  const staleUse = (name: string, use: StaleUse) => (saysNothing ? stored[use] : staleAllowance(directives, name));
  const metadata = {
    etag,
    lastModified,
    lifetime: (etag ?? lastModified) === undefined ? undefined : renewal,
    staleWhileRevalidate: staleUse('stale-while-revalidate', 'staleWhileRevalidate'),
    staleIfError: staleUse('stale-if-error', 'staleIfError'),
  };
  return { lifetime, age, metadata: Object.values(metadata).some((note) => note !== undefined) ? metadata : undefined };
}

/**
 * Returns undefined if the cache's own setting applies (4.2.4). s-maxage rules that setting out, but not the origin's
 * own directives.
 */
function staleAllowance(directives: Map<string, string>, name: string): number | undefined {
  if (['no-cache', 'must-revalidate', 'proxy-revalidate'].some((strict) => directives.has(strict))) return 0;
  return deltaSeconds(directives.get(name)) ?? (directives.has('s-maxage') ? 0 : undefined);
}

/** Returns the headers that ask whether a stored value still holds (4.3.1). */
export function conditionsFor({ etag, lastModified }: OriginMetadata = {}): Record<string, string> | undefined {
  if ((etag ?? lastModified) === undefined) return undefined;
  return { ...(etag && { 'if-none-match': etag }), ...(lastModified && { 'if-modified-since': lastModified }) };
}

/** A 304 with another ETag than the stored one is about another value, and must not renew the entry (4.3.4). */
export function confirms(headers: HeaderLines, { etag }: OriginMetadata = {}): boolean {
  const opaque = (tag: string) => tag.replace(/^W\//, '');
  return etag === undefined || headers.etag === undefined || opaque(headers.etag[0]) === opaque(etag);
}

/**
 * Returns whether a status says that the origin is in trouble, and not something about the key (RFC 5861, 4, and 429).
 */
export const isOutage = (status: number): boolean => status === 429 || status >= 500;

export function retryAfterOf(headers: HeaderLines, now: number): number | undefined {
  const text = headers['retry-after']?.[0].trim();
  const until = parseHttpDate(text, now);
  return until === undefined ? deltaSeconds(text) : until - (parseHttpDate(headers.date?.[0], now) ?? now);
}
