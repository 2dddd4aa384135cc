import type { ShadowLimits } from '../advisor/shadow.js';
import { Shadow } from '../advisor/shadow.js';
import type { PolicyName } from '../policies/catalog.js';
import { POLICY_NAMES } from '../policies/catalog.js';
import { Heap } from '../store/heap.js';
import { Meter } from '../store/memory.js';
import { mix } from '../support/random.js';

export const SIMULATED_POLICIES = [...POLICY_NAMES, 'lru', 'optimal'] as const;
export type SimulatedPolicy = (typeof SIMULATED_POLICIES)[number];

/** Requests as key numbers, counted from 0 in order of first appearance. */
export interface Trace {
  requests: Int32Array;
  distinctKeys: number;
  /** In bytes, by key number. */
  sizes?: Float64Array;
}

export interface Result {
  policy: SimulatedPolicy;
  /** This is entries. Under `maxBytes`, about how many of the mean size fit. */
  size: number;
  requests: number;
  hitRatio: number;
  maxBytes?: number;
  byteHitRatio?: number;
}

/** Plays each request as a read, followed on a miss by a write. */
export function simulate(trace: Trace, policy: SimulatedPolicy, size: number, seed = 1): Result {
  let hits: number;
  if (policy === 'optimal') hits = optimalHits(trace, size);
  else hits = play(trace, policy, { maxEntries: size }, seed).hits;
  return { policy, size, requests: trace.requests.length, hitRatio: hits / trace.requests.length };
}

/** Works like `simulate`, under a limit on the bytes of values. A value over the limit is never stored. */
export function simulateBytes(trace: Required<Trace>, policy: PolicyName | 'lru', maxBytes: number, seed = 1): Result {
  const { requests, sizes } = trace;
  const allBytes = requests.reduce((total, key) => total + sizes[key], 0);
  const size = Math.max(1, Math.min(trace.distinctKeys, Math.round((maxBytes * requests.length) / allBytes)));
  const { hits, hitBytes } = play(trace, policy, { maxEntries: size, maxBytes }, seed);
  return {
    policy,
    size,
    requests: requests.length,
    hitRatio: hits / requests.length,
    maxBytes,
    byteHitRatio: hitBytes / allBytes,
  };
}

/** The hash is one to one and never 0, as a key's hash must be. */
function hashOfKeyNumber(key: number): number {
  return mix(key + 1);
}

function play(
  { requests, sizes }: Trace,
  policy: PolicyName | 'lru',
  limits: ShadowLimits,
  seed: number,
): { hits: number; hitBytes: number } {
  const cache = new Shadow(policy === 'lru' ? 'priority-expiry' : policy, limits, new Meter(), seed);
  let hits = 0;
  let hitBytes = 0;
  for (const key of requests) {
    const bytes = sizes?.[key] ?? 1;
    if (!cache.access(hashOfKeyNumber(key), bytes)) continue;
    hits++;
    hitBytes += bytes;
  }
  cache.free();
  return { hits, hitBytes };
}

/** Belady's rule (1966): drop the key whose next use is furthest off, which may be the one that just arrived. */
function optimalHits({ requests, distinctKeys }: Trace, size: number): number {
  const never = requests.length;
  const nextUse = new Int32Array(requests.length);
  const upcoming = new Int32Array(distinctKeys).fill(never);
  for (let i = requests.length - 1; i >= 0; i--) {
    nextUse[i] = upcoming[requests[i]];
    upcoming[requests[i]] = i;
  }
  const held = new Heap(new Meter());
  held.resize(distinctKeys);
  let hits = 0;
  for (let i = 0; i < requests.length; i++) {
    const key = requests[i];
    if (held.rankOf(key) !== Infinity) hits++;
    held.remove(key);
    if (nextUse[i] === never) continue;
    held.add(key, -nextUse[i]);
    if (held.size > size) held.remove(held.first);
  }
  held.resize(0);
  return hits;
}
