import { checkFileLength, leastSpaceFor } from '../disk/space.js';
import type { Field } from '../fields/fields.js';
import { choice, described, expected, Invalid, integer, list, memoized, textLike, toNumber } from '../fields/fields.js';
import { moment, timeToLive } from '../fields/units.js';
import type { Attributes } from '../store/attributes.js';
import { maxCostOf } from '../store/store.js';
import { Problem } from '../support/problem.js';
import type { Conditions } from './conditions.js';
import type { CacheSettings } from './settings.js';

export interface WriteOptions extends Attributes, Conditions {
  /** The TTL is in seconds. */
  ttl?: number | 'never';
  /** Unix seconds, or the caller's number on a manual clock. A Date was written as one, so it cannot be a mistaken TTL. */
  expiry?: number | Date;
  priority?: number;
  admit?: 'always';
  /** The write is an increment, so it counts as a use of a stored entry, which keeps its deadline and its priority. */
  inPlace?: boolean;
}

/** The last two say why a value was not stored. */
export type WriteOutcome = 'stored' | 'replaced' | 'admission' | 'expired';

export const STATUS_BY_OUTCOME = { stored: 201, replaced: 204, admission: 202, expired: 202 } as const;
export const wasStored = (outcome: WriteOutcome): boolean => outcome === 'stored' || outcome === 'replaced';

export const MAX_TAGS = 256;
const MAX_TAG_BYTES = 128;
/** No key, attributes and bookkeeping together come to more than this. */
const MAX_EXTRA_BYTES = 56 * 1024;

const isUsualTime = (seconds: number) => seconds >= 1e9 && seconds < 1e11;

export const isTag = (text: string): boolean =>
  /^[^,\p{Cc}\p{Cs}]+$/u.test(text) && Buffer.byteLength(text) <= MAX_TAG_BYTES;

export const tag = memoized<string>({
  schema: { type: 'string' },
  read(input) {
    const text = typeof input === 'string' ? input.trim() : '';
    if (isTag(text)) return text;
    throw new Invalid(`must be 1 to ${MAX_TAG_BYTES} bytes of text, with no comma or control character.`);
  },
});

export const tags = memoized<string[]>({
  schema: { type: ['string', 'array'], items: tag.schema },
  read(input) {
    const unique = input === '' ? [] : [...new Set(list(tag).read(input))];
    if (unique.length > MAX_TAGS) throw new Invalid(`holds ${unique.length} tags; the limit is ${MAX_TAGS}.`);
    return unique;
  },
});

export const headerText = textLike(/^[\t -~\x80-\xff]{1,1024}$/, 'a header value of 1 to 1,024 characters');

/** A query may also repeat the parameter, as generated clients do. */
export const tagsInQuery: Field<string[]> = {
  ...described('Labels to invalidate by. Set them apart by commas, or repeat the parameter.', tags),
  repeats: true,
  read: (texts) => tags.read((texts as string[]).join()),
};

const expiryTime: Field<number | Date> = {
  schema: moment.schema,
  read(input) {
    const seconds = moment.read(input);
    return isUsualTime(seconds) || !Number.isNaN(toNumber(input)) ? seconds : new Date(seconds * 1000);
  },
};

/** This is what a write takes, in a query and in a batch alike. */
export const WRITE_FIELDS = {
  ttl: described('How long the entry lives, or `never` to override the cache.', timeToLive, '5m'),
  expiry: described(
    'When the entry expires, in place of ttl: Unix seconds, or such as 2030-01-01T00:00:00Z.',
    expiryTime,
  ),
  priority: described('priority-expiry only: the lowest goes first.', integer(0, 2 ** 32 - 1)),
  admit: described('Store even a key that the policy has not seen.', choice(['always'])),
  tags: described('Labels to invalidate by, set apart by commas.', tags),
};

export const step: Field<number> = {
  schema: { type: 'integer', minimum: -Number.MAX_SAFE_INTEGER, maximum: Number.MAX_SAFE_INTEGER },
  read(input) {
    // An unescaped plus in a query arrives as a space.
    const value = typeof input === 'string' && /^[ +-]?\d{1,20}$/.test(input) ? Number(input) : input;
    if (Number.isSafeInteger(value)) return value as number;
    throw expected('a whole number within ±(2^53 − 1)', input);
  },
};

export const TOUCH_FIELDS = { ttl: WRITE_FIELDS.ttl, expiry: WRITE_FIELDS.expiry };

/** This is how large one entry may be. */
export interface SizeLimits {
  readonly maxValueBytes: number;
  /** This is what maxMemory leaves for one entry when all the others are gone. */
  readonly maxEntryBytes: number;
}

/** Refuses a write that is wrong whatever the cache holds. It needs no cache, so a refused write creates none. */
export function checkWrite(
  settings: CacheSettings,
  limits: SizeLimits,
  key: string,
  length: number,
  options: WriteOptions,
): void {
  if (options.priority !== undefined && settings.policy !== 'priority-expiry') {
    throw new Problem(
      'invalid_parameter',
      `priority needs the priority-expiry policy; this cache runs ${settings.policy}.`,
    );
  }
  if (options.expiry !== undefined) checkExpiry(options.expiry, options, settings);
  checkValueLength(settings, limits, length);
  if (settings.storage === 'disk') {
    checkFileLength(settings.maxBytes, length);
    return;
  }
  const limit = Math.min(settings.maxBytes, limits.maxEntryBytes);
  const cost = costOverLimit(settings, limits, key, length, options);
  if (cost === undefined) return;
  const cause = limit === settings.maxBytes ? `the cache's maxBytes is ${limit}` : `maxMemory leaves room for ${limit}`;
  throw new Problem(
    'value_too_large',
    `The entry needs at least ${cost} bytes with its key and bookkeeping, and ${cause}.`,
  );
}

/** The server's maxValueBytes bounds what is held in memory, so it does not apply to a value on disk. */
export function checkValueLength(settings: CacheSettings, limits: SizeLimits, length: number): void {
  const limit = Math.min(
    settings.maxValueBytes ?? Infinity,
    settings.storage === 'disk' ? Infinity : limits.maxValueBytes,
  );
  if (length > limit) throw new Problem('value_too_large', `The value is over maxValueBytes (${limit} bytes).`);
}

/** Returns whether a stored entry could stay under today's limits. */
export function couldFit(
  settings: CacheSettings,
  limits: SizeLimits,
  keyLength: number,
  length: number,
  attributes: Attributes,
): boolean {
  if (settings.storage === 'disk') return leastSpaceFor(length) <= settings.maxBytes;
  return costOverLimit(settings, limits, keyLength, length, attributes) === undefined;
}

/** Returns what an entry would cost, if that is more than even an empty cache can hold. */
function costOverLimit(
  settings: CacheSettings,
  limits: SizeLimits,
  keyOrLength: string | number,
  length: number,
  attributes: Attributes,
): number | undefined {
  const limit = Math.min(settings.maxBytes, limits.maxEntryBytes);
  if (length * 1.125 + MAX_EXTRA_BYTES < limit) return undefined;
  const cost = maxCostOf(
    typeof keyOrLength === 'string' ? Buffer.byteLength(keyOrLength) : keyOrLength,
    length,
    attributes,
  );
  return cost > limit ? cost : undefined;
}

export function checkTouch(settings: CacheSettings, options: WriteOptions): void {
  if (options.expiry !== undefined) checkExpiry(options.expiry, options, settings);
  else if (options.ttl === undefined)
    throw new Problem('invalid_parameter', 'Give the new deadline, as ttl or expiry.');
}

function checkExpiry(expiry: number | Date, { ttl }: WriteOptions, { clock }: CacheSettings): void {
  if (ttl !== undefined) throw new Problem('invalid_parameter', 'Give either ttl or expiry, not both.');
  if (clock === 'manual' || expiry instanceof Date || isUsualTime(expiry)) return;
  const guess = expiry < 1e9 ? `a TTL: use ttl=${expiry}` : 'milliseconds: divide it by 1,000, or use ttl=never';
  throw new Problem('invalid_parameter', `expiry is a Unix time in seconds. ${expiry} looks like ${guess}.`);
}
