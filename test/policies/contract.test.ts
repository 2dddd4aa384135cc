import assert from 'node:assert/strict';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { evict } from '../../src/caches/eviction.js';
import { invalidate } from '../../src/caches/invalidation.js';
import { remove } from '../../src/caches/operations.js';
import { defaultPolicySettings, POLICY_NAMES } from '../../src/policies/catalog.js';
import { atOnce } from '../../src/support/slices.js';
import { checkInvariants, makeCache, range } from '../support/caches.js';

// What holds whichever policy a cache runs.

const VARIANTS = [
  ...POLICY_NAMES.map((policy) => ({ policy })),
  { policy: 'common-cache', base: 3, shrink: false },
  { policy: 'cuckoo', fingerprintBits: 8, filterSlots: 16, maxKicks: 3 },
  { policy: 'cuckoo', fingerprintBits: 16, bucketSize: 1 },
  { policy: 'heaped', refreshOnRead: true },
];

const OPS = ['put', 'put', 'force', 'force', 'force', 'get', 'get', 'get', 'delete', 'wait', 'tidy', 'evict'];
const RARE_OPS = ['prefix', 'tag', 'change', 'handOver'];
const step = fc.record({
  op: fc.oneof({ weight: 8, arbitrary: fc.constantFrom(...OPS) }, fc.constantFrom(...RARE_OPS)),
  key: fc.nat(24).map(String),
  n: fc.nat(200),
  ttl: fc.option(fc.integer({ min: 1, max: 6 }), { nil: undefined, freq: 2 }),
});

/** Plays the steps, and holds the cache to the last value written to each key. */
function play(settings, steps) {
  const { cache, clock, get, peek, put, force, tidy, registry } = makeCache(settings);
  const latest = new Map();
  const forget = (matches) => [...latest].map(([key, entry]) => matches(key, entry) && latest.delete(key));
  for (const [i, { op, key, n, ttl }] of steps.entries()) {
    if (op === 'put' || op === 'force') {
      const value = `${key}:${i}:`.padEnd(n, '.');
      const present = peek(key) !== undefined;
      const outcome = (op === 'put' ? put : force)(key, value, { ttl, tags: n % 3 === 0 ? ['t'] : undefined });
      if (present || op === 'force') assert.equal(outcome, present ? 'replaced' : 'stored');
      assert.equal(peek(key), outcome === 'admission' ? undefined : value);
      latest.set(key, { value, deadline: clock.ms + (ttl ?? Infinity) * 1000, tagged: n % 3 === 0 });
    } else if (op === 'get') {
      const before = peek(key);
      assert.equal(get(key), before);
      assert.equal(peek(key), before);
    } else if (op === 'delete') {
      assert.equal(peek(key) !== undefined, remove(cache, key));
      latest.delete(key);
    } else if (op === 'evict') {
      const size = cache.store.size;
      atOnce(evict(cache, { onlyExpired: false }, []));
      assert.equal(cache.store.size, Math.max(0, size - 1));
    } else if (op === 'prefix') {
      atOnce(invalidate(cache, { prefix: key }));
      forget((other) => other.startsWith(key));
    } else if (op === 'tag') {
      atOnce(invalidate(cache, { tags: ['t'] }));
      forget((_, { tagged }) => tagged);
    } else if (op === 'wait') clock.advance(1);
    else if (op === 'tidy') tidy();
    else if (op === 'handOver') cache.ordering.step();
    else if (n % 2 === 0) cache.changePolicy(POLICY_NAMES[(n >> 1) % 6], defaultPolicySettings(12));

    checkInvariants(cache);
    for (const known of range(25).map(String)) {
      const entry = latest.get(known);
      if (peek(known) !== undefined) assert.ok(peek(known) === entry?.value && entry.deadline > clock.ms, known);
    }
  }
  atOnce(registry.discard(cache));
  assert.deepEqual([registry.budget.meter.bytes, registry.budget.fixedBytes], [0, 0]);
}

describe.each(VARIANTS)('%j', (variant) => {
  it('keeps its invariants, and never gives a wrong value', () => {
    const limits = fc.record({ maxEntries: fc.integer({ min: 1, max: 16 }), maxBytes: fc.constantFrom(900, 1e6) });
    const steps = fc.array(step, { maxLength: 150, size: 'max' });
    fc.assert(fc.property(limits, steps, (limit, all) => play({ ...variant, ...limit }, all)));
  });

  it('expires an entry at its exact deadline', () => {
    const { clock, force, get } = makeCache({ ...variant, maxEntries: 100, ttl: 1.1 });
    force('a');
    clock.ms += 1099;
    expect(get('a')).toBe('a');
    clock.ms += 1;
    expect(get('a')).toBeUndefined();
  });

  it('evicts an expired entry before a live one', () => {
    const { clock, force, order } = makeCache({ ...variant, maxEntries: 2 });
    force('live');
    force('brief', 'x', { ttl: 1 });
    clock.advance(1);
    force('new');
    expect(order().sort()).toEqual(['live', 'new']);
  });

  it('reclaims expired entries that nobody reads', () => {
    const { cache, clock, force, tidy } = makeCache({ ...variant, maxEntries: 5000, ttl: 5 });
    for (const i of range(3000)) force(`${i}`);
    clock.advance(5);
    tidy();
    expect([cache.store.size, cache.store.bytes, cache.store.slots.limit]).toEqual([0, 0, 0]);
  });

  it('evicts nothing for a value that can never fit', () => {
    const { force, peek, order } = makeCache({ ...variant, maxEntries: 10, maxBytes: 1000 });
    force('a');
    expect(() => force('a', 'x'.repeat(1000))).toThrow(/maxBytes is 1000/);
    expect([order(), peek('a')]).toEqual([['a'], 'a']);
  });

  it('repeats itself given a seed', () => {
    const [first, second] = range(2).map(() => {
      const { get, put, order } = makeCache({ ...variant, maxEntries: 20, seed: 7 });
      for (const i of range(1000)) get(`${(i * i) % 61}`) ?? put(`${(i * i) % 61}`);
      return order();
    });
    expect(first.length).toBeGreaterThan(0);
    expect(first).toEqual(second);
  });
});

describe.each(POLICY_NAMES)('a change from %s', (from) => {
  it.each(POLICY_NAMES)('to %s keeps every entry', async (to) => {
    const { cache, registry, force, order, peek } = makeCache({ policy: from, maxEntries: 1000 });
    for (const i of range(1000)) force(`${i}`);
    const before = order().sort();
    await registry.configure('c', { policy: to });
    checkInvariants(cache);
    expect(before.map(peek)).toEqual(before);
    expect(cache.ordering.name).toBe(to);
  });
});
