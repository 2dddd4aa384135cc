import { LarderError } from './errors.js';
import type { ClientOptions } from './types.js';

// These functions check a caller's arguments, so that a mistake is named and never silently loses a TTL, a condition or a tag.

const MEANT: [spelling: RegExp, advice: string][] = [
  [
    /^(ex|px|t+l+s?|ttl(ms|secs?|seconds)|timetolive|maxage|expires?(in|after)|expirationttl|stdttl)$/,
    'ttl, in seconds or as a duration such as "5m"',
  ],
  [
    /^(exat|pxat|expiry|expires?(at)?|expiration|expirytime)$/,
    'ttl for a duration, or expiry for a Date or Unix seconds',
  ],
  [/^keepttl$/, 'increment, or give ttl again'],
  [/^(nx|ifnonematch|(only)?if(absent|notexists|missing))$/, 'ifNoneMatch: "*"'],
  [/^(xx|(only)?ifexists)$/, 'ifMatch: "*"'],
  [/^(ifmatch|condition|cas)$/, 'ifMatch or ifNoneMatch'],
  [/^(tags?|cachetags?)$/, 'tags, a list of texts'],
  [/^iftag$/, 'ifTag'],
];
const KNOWN = new Set(['ttl', 'expiry', 'tags', 'ifMatch', 'ifNoneMatch', 'ifTag', 'admit', 'priority', 'contentType']);

const shown = (value: unknown) =>
  value === null ? 'null' : Array.isArray(value) ? 'a list' : `of type ${typeof value}`;
export const wrong = (message: string): LarderError => new LarderError('invalid_parameter', message);

export function checkKey(key: unknown): string {
  if (typeof key !== 'string') throw new LarderError('invalid_key', `The key must be a string, and is ${shown(key)}.`);
  if (!key.isWellFormed())
    throw new LarderError('invalid_key', 'The key is not valid Unicode: it has a lone surrogate.');
  return key;
}

/** Returns a copy of a value's bytes, so that the caller may reuse its buffer. It is undefined for what is no value. */
export function bytesOf(value: unknown): Buffer | undefined {
  if (typeof value === 'string') return Buffer.from(value);
  // These tests, unlike instanceof, also hold for a value from another realm, as under Jest.
  if (ArrayBuffer.isView(value)) return Buffer.from(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
  const isBuffer = Object.prototype.toString.call(value) === '[object ArrayBuffer]';
  return isBuffer ? Buffer.from(new Uint8Array(value as ArrayBuffer)) : undefined;
}

export const notAValue = (name: string, value: unknown): TypeError =>
  new TypeError(`${name} must be a string, a Buffer or a Uint8Array, and is ${shown(value)}. Try JSON.stringify.`);

export function checkValue(value: unknown): string | Buffer {
  const checked = typeof value === 'string' ? value : bytesOf(value);
  if (checked === undefined) throw notAValue('A value', value);
  return checked;
}

/** Refuses options that look like a TTL, a condition or a tag in another spelling. Other unknown fields are ignored. */
export function checkOptions<Options extends object>(options: Options | undefined): Partial<Options> {
  if (options === undefined || options === null) return {};
  if (typeof options !== 'object' || Array.isArray(options) || options instanceof Date)
    throw wrong(
      `The options must be an object, such as { ttl: ${typeof options === 'number' ? options : 60} } for a TTL in seconds.`,
    );
  for (const name in options) {
    if (KNOWN.has(name) || options[name] === undefined || options[name] === false) continue;
    const advice = MEANT.find(([spelling]) => spelling.test(name.toLowerCase().replace(/[_-]/g, '')))?.[1];
    const isCovered = advice?.startsWith('ttl') && ('ttl' in options || 'expiry' in options);
    if (advice !== undefined && !isCovered) throw wrong(`${name} is not an option. Use ${advice}.`);
  }
  return options;
}

export function joinTags(tags: string | string[] | undefined): string | undefined {
  if (tags === undefined || tags === null) return undefined;
  const list = Array.isArray(tags) ? tags : [tags];
  if (list.some((tag) => typeof tag !== 'string')) throw wrong('tags must be a list of strings.');
  if (list.some((tag) => tag.includes(','))) throw wrong('A tag cannot hold a comma.');
  return list.join(',');
}

/** A number that comes as text, as from an environment variable, is taken as that number. */
export function readMs(name: string, given: unknown, least: number): number | undefined {
  if (given === undefined) return undefined;
  const ms = typeof given === 'string' && given.trim() !== '' ? Number(given) : given;
  if (typeof ms === 'number' && ms >= least) return ms;
  throw wrong(`${name} must be a number of milliseconds, from ${least} up.`);
}

export function checkClientOptions(options: ClientOptions): void {
  if (typeof options?.cache !== 'string' || options.cache === '')
    throw new LarderError('invalid_cache_name', 'Name the cache: new LarderClient({ url, cache }).');
  if (options.token !== undefined && (typeof options.token !== 'string' || /[^ -~]/.test(options.token.trim())))
    throw wrong('token must be a string of printable ASCII characters.');
  for (const name of ['onError', 'fetch'] as const)
    if (options[name] !== undefined && typeof options[name] !== 'function') throw wrong(`${name} must be a function.`);
}
