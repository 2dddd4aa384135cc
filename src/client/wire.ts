import { wrong } from './arguments.js';
import { LarderError } from './errors.js';
import { rememberingLast } from './remember-last.js';
import type { Answer, HttpRequest } from './transport.js';
import type { BatchResult, Entry, Value } from './types.js';

// These functions encode an operation as a request of its own, or as an item of a batch. Both give the same Outcome.

export const BYTES_TYPE = 'application/octet-stream';

export type Texts = Record<string, string | undefined>;

export interface Operation {
  op: 'get' | 'head' | 'put' | 'increment' | 'touch' | 'delete';
  key: string;
  value?: Value;
  /**
   * The options have the names that they have in a batch. They are text, as in a query, so that both encodings read
   * alike.
   */
  options?: Texts;
  /** A get that takes a lease on a miss, or waits up to `waitMs` for its holder. */
  lease?: { seconds: number; waitMs: number };
}

export interface Outcome extends Omit<BatchResult, 'value'> {
  /** A batch gives text, which a caller who wants text takes as it is. */
  value?: Buffer | string;
  lease?: string;
}

export type ItemResult = Omit<BatchResult, 'value'> & { value?: string; base64?: string; deferred?: true };

const METHODS = { get: 'GET', head: 'HEAD', put: 'PUT', increment: 'POST', touch: 'PATCH', delete: 'DELETE' } as const;
const HEADERS: Texts = {
  contentType: 'content-type',
  contentEncoding: 'content-encoding',
  ifMatch: 'if-match',
  ifNoneMatch: 'if-none-match',
};

/** A path segment of one colon would name a folder. */
const PLAIN_IN_URL = /^[\w.-][\w.:-]*$/;
const PLAIN_IN_JSON = /^[ !#-[\]-~]*$/;
const MAX_TESTED_LENGTH = 256;

export const isRead = ({ op }: Operation): boolean => op === 'get' || op === 'head';

/** A request for a lease is never repeated, because the second one would not get the first one's token. */
export function isRepeatable({ op, options, lease }: Operation): boolean {
  return op !== 'increment' && (lease ?? options?.lease ?? options?.ifMatch ?? options?.ifNoneMatch) === undefined;
}

export function textsOf(options: Record<string, unknown>): Texts | undefined {
  let texts: Texts | undefined;
  for (const name in options) {
    const value = options[name];
    if (value === undefined) continue;
    texts ??= {};
    if (value instanceof Date && Number.isNaN(value.getTime())) throw wrong(`${name} is an invalid Date.`);
    const text = value instanceof Date ? value.toISOString() : name in HEADERS ? `${value}`.trim() : `${value}`;
    if (name in HEADERS && /[^\t -~\x80-\xff]/.test(text))
      throw new LarderError('bad_request', `${name} has a character that a header cannot hold.`);
    if (!text.isWellFormed()) throw wrong(`${name} is not valid Unicode: it has a lone surrogate.`);
    texts[name] = text;
  }
  return texts;
}

function escapeText(text: string): string {
  if (PLAIN_IN_URL.test(text)) return text;
  if (!text.isWellFormed())
    throw new LarderError('invalid_key', 'The text is not valid Unicode: it has a lone surrogate.');
  return encodeURIComponent(text);
}

const withParameter = (query: string, name: string, value: string | number | boolean) =>
  `${query}${query ? '&' : '?'}${name}=${escapeText(`${value}`)}`;

export function queryOf(parameters: Record<string, string | number | boolean | string[] | undefined>): string {
  let query = '';
  for (const name in parameters) {
    for (const value of [parameters[name] ?? []].flat()) query = withParameter(query, name, value);
  }
  return query;
}

export function requestFor(cache: string, operation: Operation): HttpRequest {
  const { op, key, value, options, lease } = operation;
  let query = lease === undefined ? '' : withParameter('', 'lease', lease.seconds);
  let headers: Texts | undefined;
  for (const name in options) {
    const header = HEADERS[name];
    const text = options[name];
    if (header !== undefined) headers = { ...headers, [header]: text };
    else if (text !== undefined) query = withParameter(query, name === 'by' ? 'increment' : name, text);
  }
  const path = `/caches/${escapeText(cache)}/${escapeText(key)}${query}`;
  return {
    method: METHODS[op],
    path,
    headers,
    body: value,
    isRepeatable: isRepeatable(operation),
  };
}

/** For a short text, a test costs less than a call to `JSON.stringify`. */
const quoted = (text: string) =>
  text.length <= MAX_TESTED_LENGTH && PLAIN_IN_JSON.test(text) ? `"${text}"` : JSON.stringify(text);

const fieldsOf = rememberingLast((options: Texts) => {
  let json = '';
  for (const name in options) if (options[name] !== undefined) json += `,"${name}":${quoted(options[name])}`;
  return json;
});

/** Returns the item as JSON. */
export function itemFor({ op, key, value, options, lease }: Operation): string {
  const start = `{"op":"${op}","key":${quoted(key)}`;
  if (lease !== undefined) return `${start},"onlyHit":true}`;
  const rest = options === undefined ? '}' : `${fieldsOf(options)}}`;
  if (value === undefined) return start + rest;
  const { value: text, base64 } = valueFields(value);
  return `${start},${text === undefined ? `"base64":"${base64}"` : `"value":${quoted(text)}`}${rest}`;
}

export function valueFields(value: Value | undefined): { value?: string; base64?: string } {
  if (value === undefined || (typeof value === 'string' && value.isWellFormed())) return { value };
  return { base64: Buffer.from(value).toString('base64') };
}

export function outcomeOfItem(result: ItemResult): Outcome {
  if (result.base64 === undefined) return result;
  const { base64, ...rest } = result;
  return { ...rest, value: Buffer.from(base64, 'base64') };
}

export function resultOfItem(result: ItemResult): BatchResult {
  const outcome = outcomeOfItem(result);
  if (typeof outcome.value === 'string') outcome.value = Buffer.from(outcome.value);
  return outcome as BatchResult;
}

export function outcomeOfAnswer({ status, headers, body }: Answer): Outcome {
  if (status >= 300) return { status, lease: headers['larder-lease'], ...problemIn(body) };
  const ttl = headers['larder-ttl'];
  return {
    status,
    value: body,
    contentType: headers['content-type'],
    contentEncoding: headers['content-encoding'],
    etag: headers.etag,
    ttl: ttl === undefined ? undefined : Number(ttl),
    removed: headers['larder-removed'] === 'true',
    notStored: headers['larder-not-stored'] as Outcome['notStored'],
  };
}

function problemIn(body: Buffer): Pick<Outcome, 'code' | 'detail'> {
  try {
    const { code, detail } = JSON.parse(body.toString());
    return typeof code === 'string' ? { code, detail } : {};
  } catch {
    return {};
  }
}

export const isMiss = ({ code }: Outcome): boolean => code === 'key_not_found' || code === 'cache_not_found';

export function errorIn({ status, code, detail }: Outcome): LarderError {
  if (code !== undefined) return new LarderError(code as LarderError['code'], detail ?? code, status);
  return new LarderError('bad_response', `The answer was ${status}, with no problem from Larder in it.`, status);
}

/** Returns the value of a hit, and throws for any other outcome. */
export function valueIn(outcome: Outcome): Buffer | string {
  if (outcome.status !== 200 || outcome.value === undefined) throw errorIn(outcome);
  return outcome.value;
}

export function entryIn(outcome: Outcome): Entry {
  const value = valueIn(outcome);
  const { contentType = BYTES_TYPE, contentEncoding, etag, ttl } = outcome;
  return { value: typeof value === 'string' ? Buffer.from(value) : value, contentType, contentEncoding, etag, ttl };
}

export function jsonIn<Body>(answer: Answer): Body {
  if (answer.status !== 200 || !answer.headers['content-type']?.startsWith('application/json'))
    throw errorIn(outcomeOfAnswer(answer));
  return JSON.parse(answer.body.toString());
}

/** Returns the results of a batch, or undefined if the answer is anything else. */
export function itemsIn(answer: Answer, count: number): ItemResult[] | undefined {
  try {
    const results = jsonIn<ItemResult[]>(answer);
    return Array.isArray(results) && results.length === count && results.every(Boolean) ? results : undefined;
  } catch {
    return undefined;
  }
}
