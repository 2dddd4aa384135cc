import type { Field } from '../fields/fields.js';
import { expected } from '../fields/fields.js';
import { NONE } from '../store/memory.js';
import type { StagedValue } from '../store/storage.js';
import { Problem } from '../support/problem.js';
import type { Cache } from './cache.js';
import type { WriteOptions } from './writes.js';

export const COUNTER_TYPE = 'text/plain';

export const step: Field<number> = {
  schema: { type: 'integer', minimum: -Number.MAX_SAFE_INTEGER, maximum: Number.MAX_SAFE_INTEGER },
  read(input) {
    // A space is what an unescaped plus becomes in a query.
    const value = typeof input === 'string' && /^[ +-]?\d{1,20}$/.test(input) ? Number(input) : input;
    if (Number.isSafeInteger(value)) return value as number;
    throw expected('a whole number within ±(2^53 − 1)', input);
  },
};

export interface Counted {
  count: number;
  /** Left out if its expiry had passed, and so nothing was stored. */
  etag?: string;
  ttl?: number;
}

/** Adds to a counter in one step. A new one takes the options; a stored one keeps all that it has. `staged` is for a storage that needs one. */
export function increment(cache: Cache, key: string, by: number, options: WriteOptions, staged?: StagedValue): Counted {
  const { store } = cache;
  const slot = cache.peek(key);
  let count = by;
  if (slot !== NONE) count = sum(cache.storage.counterAt(slot), by);
  const kept =
    slot === NONE ? { contentType: COUNTER_TYPE } : { tags: undefined, ...store.attributesOf(slot), origin: undefined };
  const bytes = Buffer.from(`${count}`);
  cache.put(key, staged?.holding(bytes) ?? bytes, { ...options, ...kept, admit: 'always', inPlace: true });
  const written = cache.peek(key);
  return written === NONE ? { count, ttl: 0 } : { count, etag: cache.etagOf(written), ttl: cache.ttlOf(written) };
}

function sum(stored: string, by: number): number {
  if (!/^-?\d+$/.test(stored))
    throw new Problem('not_a_counter', 'The value is not a decimal integer, so nothing can be added to it.');
  const total = Number(BigInt(stored) + BigInt(by));
  if (Number.isSafeInteger(total)) return total;
  throw new Problem('counter_overflow', `${stored} + ${by} is beyond ±(2^53 − 1). The counter is unchanged.`);
}
