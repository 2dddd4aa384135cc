import { Advisor } from '../advisor/advisor.js';
import { FIRST_POLICY, Pilot } from '../advisor/pilot.js';
import { Shadow } from '../advisor/shadow.js';
import { defaultPolicySettings, POLICY_CHOICES, type PolicyName } from '../policies/catalog.js';
import { Heap } from '../store/heap.js';
import { Meter } from '../store/memory.js';
import { mix } from '../support/random.js';

export const SIMULATED_POLICIES = [...POLICY_CHOICES, 'lru', 'optimal'] as const;
export type SimulatedPolicy = (typeof SIMULATED_POLICIES)[number];

/** Requests as key numbers, counted from 0 in order of first appearance. */
export interface Trace {
  requests: Int32Array;
  distinctKeys: number;
}

export interface Result {
  policy: SimulatedPolicy;
  size: number;
  requests: number;
  hitRatio: number;
}

/** Plays each request as a read, followed on a miss by a write. */
export function simulate(trace: Trace, policy: SimulatedPolicy, size: number, seed = 1): Result {
  let hits: number;
  if (policy === 'optimal') hits = optimalHits(trace, size);
  else if (policy === 'auto') hits = simulateAuto(trace, size, seed).hits;
  else hits = fixedHits(trace, policy === 'lru' ? 'priority-expiry' : policy, size, seed);
  return { policy, size, requests: trace.requests.length, hitRatio: hits / trace.requests.length };
}

/** One to one and never 0, as a key's hash must be. */
export function hashOfKeyNumber(key: number): number {
  return mix(key + 1);
}

function fixedHits({ requests }: Trace, policy: PolicyName, size: number, seed: number): number {
  const cache = new Shadow(policy, size, new Meter(), seed);
  let hits = 0;
  for (let i = 0; i < requests.length; i++) if (cache.access(hashOfKeyNumber(requests[i]))) hits++;
  cache.free();
  return hits;
}

export function simulateAuto(
  { requests }: Trace,
  size: number,
  seed: number,
): { hits: number; switches: PolicyName[] } {
  const cache = new Shadow(FIRST_POLICY, size, new Meter(), seed);
  const advisor = new Advisor(size, new Meter(), seed, [1]);
  const pilot = new Pilot(advisor);
  const switches: PolicyName[] = [];
  let hits = 0;
  for (let i = 0; i < requests.length; i++) {
    const hash = hashOfKeyNumber(requests[i]);
    const hit = cache.access(hash);
    if (hit) hits++;
    advisor.read(hash, hit);
    const next = pilot.isDue ? pilot.review(cache.ordering.name) : undefined;
    if (next === undefined) continue;
    switches.push(next);
    cache.ordering.change(next, defaultPolicySettings(size));
    while (cache.ordering.step());
  }
  cache.free();
  return { hits, switches };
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
