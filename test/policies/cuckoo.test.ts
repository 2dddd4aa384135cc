import assert from 'node:assert/strict';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { describe } from '../../src/caches/description.js';
import { remove } from '../../src/caches/operations.js';
import { makeCache, range, slotsOf } from '../support/caches.js';

const cuckoo = (settings) => makeCache({ policy: 'cuckoo', maxEntries: 1000, ...settings });
const copiesOf = (cache, key) => cache.ordering.policy.stateOf(cache.peek(key));
const step = fc.record({
  op: fc.constantFrom('put', 'put', 'force', 'get', 'get', 'delete', 'wait'),
  key: fc.nat(15).map(String),
  ttl: fc.constantFrom(undefined, 1),
});
const steps = fc.array(step, { maxLength: 300, size: 'max' });

it('counts copies as its model does, in a filter so roomy that keys never meet', () => {
  fc.assert(
    fc.property(fc.constantFrom(1, 2, 4), steps, (bucketSize, all) => {
      const { cache, clock, put, force, get, peek } = cuckoo({ bucketSize, filterSlots: 2 ** 16 });
      const copies = new Map();
      const deadlines = new Map();
      const add = (key, by) => copies.set(key, Math.max(0, Math.min(2 * bucketSize, (copies.get(key) ?? 0) + by)));
      const isStored = (key) => deadlines.get(key) > clock.ms;
      for (const { op, key, ttl } of all) {
        if (op === 'wait') clock.advance(1);
        else if (op === 'get') {
          get(key);
          if (isStored(key)) add(key, 1);
        } else if (op === 'delete') {
          remove(cache, key);
          deadlines.delete(key);
          add(key, -1);
        } else {
          (op === 'put' ? put : force)(key, key, { ttl });
          if (op === 'force' || copies.get(key) > 0) deadlines.set(key, clock.ms + (ttl ?? Infinity) * 1000);
          add(key, 1);
        }
        assert.equal(peek(key), isStored(key) ? key : undefined);
        if (isStored(key)) assert.equal(copiesOf(cache, key), copies.get(key));
      }
    }),
  );
});

it('lets no entry outlive its last copy, and evicts one with the fewest', () => {
  const shape = fc.record({
    fingerprintBits: fc.constantFrom(8, 16, 32),
    filterSlots: fc.constantFrom(8, 32),
    maxKicks: fc.constantFrom(0, 5),
    maxEntries: fc.constantFrom(3, 100),
  });
  fc.assert(
    fc.property(shape, steps, (settings, all) => {
      const handle = cuckoo(settings);
      const { cache } = handle;
      const { policy } = cache.ordering;
      for (const { op, key } of all) {
        if (op === 'delete') remove(cache, key);
        else handle[op]?.(key);
        const held = slotsOf(cache).map((slot) => {
          const hash = cache.store.index.hashOf(slot);
          const copies = policy.filter.count(policy.filter.fingerprintOf(hash), policy.filter.bucketOf(hash));
          assert.ok(copies > 0);
          assert.equal(policy.stateOf(slot), copies);
          return copies;
        });
        if (held.length > 0) assert.equal(policy.stateOf(policy.victim()), Math.min(...held));
      }
    }),
  );
});

it('counts a miss and its write as one access', () => {
  const { cache, get, put } = cuckoo();
  for (const i of range(500)) get(`${i}`) ?? put(`${i}`);
  expect([cache.store.size, cache.counters.rejections]).toEqual([0, 500]);
  expect([get('499'), put('499'), get('499')]).toEqual([undefined, 'stored', '499']);
});

it('never shares a value between keys that share a fingerprint', () => {
  const { force, peek } = cuckoo({ fingerprintBits: 8, filterSlots: 8 });
  for (const i of range(2000)) force(`${i}`);
  const found = range(2000).filter((i) => peek(`${i}`) !== undefined);
  expect(found.length).toBeGreaterThan(0);
  expect(found.map((i) => peek(`${i}`))).toEqual(found.map(String));
});

it('has four slots for each entry by default, rounded up to a power of two', () => {
  expect(describe(cuckoo().cache).occupancy).toMatchObject({ filterSlots: 4096, filterLoad: 0 });
});
