import { zipf } from '../../load/support/zipf.js';
import { Random } from '../../src/support/random.js';

export const popularKeys = (length, keys, skew = 0.9) => Array.from({ length }, zipf(keys, new Random(7), skew));

export const loopingKeys = (length, keys) => Array.from({ length }, (_, i) => 1e6 + (i % keys));

/** Each key is read once more soon after its first read, and never again. */
export const pairedKeys = (length, gap) => Array.from({ length }, (_, i) => 2e6 + (i >> 1) - (i % 2 === 0 ? 0 : gap));

/** A read for each key, and a write on a miss. */
export function play({ get, put }, keys) {
  for (const key of keys) get(`${key}`) ?? put(`${key}`);
}

export function traceOf(keys) {
  const numbers = new Map();
  const requests = Int32Array.from(keys, (key) => numbers.get(key) ?? numbers.set(key, numbers.size).size - 1);
  return { requests, distinctKeys: numbers.size };
}
