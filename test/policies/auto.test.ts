import fc from 'fast-check';
import { expect, it } from 'vitest';
import { MIXES, play as playMix } from '../../load/support/workloads.js';
import { createCache } from '../../src/index.js';
import { GhostTable } from '../../src/policies/auto/ghost-table.js';
import { FIXED_POLICIES } from '../../src/policies/catalog.js';
import { simulate } from '../../src/simulate/simulate.js';
import { Meter } from '../../src/store/memory.js';
import { mix, Random } from '../../src/support/random.js';
import { checkInvariants, MIB, makeCache, range } from '../support/caches.js';
import { loopingKeys, pairedKeys, play, popularKeys, traceOf } from '../support/traces.js';

const ENTRIES = 1000;

function hitRatioOver(subject, keys) {
  const { counters } = subject.cache;
  const before = counters.hits;
  play(subject, keys);
  return (counters.hits - before) / keys.length;
}

it('keeps most of what fits of a loop, recovers for a skewed mix, and again for another loop', () => {
  const subject = makeCache({ policy: 'auto', maxEntries: ENTRIES });
  const mix = popularKeys(120_000, 20_000);
  const fresh = Math.max(...FIXED_POLICIES.map((policy) => simulate(traceOf(mix), policy, ENTRIES).hitRatio));
  expect(hitRatioOver(subject, loopingKeys(30_000, 1500))).toBeGreaterThan(0.6);
  play(subject, mix.slice(0, 30_000));
  expect(hitRatioOver(subject, mix.slice(30_000))).toBeGreaterThan(fresh - 0.01);
  const other = loopingKeys(90_000, 1500).map((key) => key + 1e6);
  play(subject, other.slice(0, 30_000));
  expect(hitRatioOver(subject, other.slice(30_000))).toBeGreaterThan(0.6);
  checkInvariants(subject.cache);
});

it('hits every key that is read twice close together, and declines no write', () => {
  const subject = makeCache({ policy: 'auto', maxEntries: ENTRIES });
  expect(hitRatioOver(subject, pairedKeys(60_000, 200))).toBeGreaterThan(0.48);
  expect(subject.cache.counters.rejections).toBe(0);
});

it.each([
  ['from the start', () => {}],
  ['after writes alone', ({ put }) => range(10 * ENTRIES).map((i) => put(`preloaded${i}`))],
  ['after a loop', (subject) => play(subject, loopingKeys(10_000, 1500))],
])('keeps recent writes for reads that never fill a miss, %s', (_, prepare) => {
  const subject = makeCache({ policy: 'auto', maxEntries: ENTRIES });
  prepare(subject);
  const random = new Random(1);
  const hits = [];
  for (const i of range(60 * ENTRIES)) {
    subject.put(`session${i}`);
    if (i % 5 === 0) hits.push(subject.get(`session${i - random.below(0.7 * ENTRIES)}`) !== undefined);
  }
  expect(hits.slice(-2000).filter(Boolean).length / 2000).toBeGreaterThan(0.9);
});

it('keeps the newest while nothing is read', () => {
  const { cache, put } = makeCache({ policy: 'auto', maxEntries: ENTRIES });
  for (const i of range(10 * ENTRIES)) put(`${i}`);
  const kept = range(ENTRIES).filter((i) => cache.peek(`${9 * ENTRIES + i}`) >= 0);
  expect(kept.length).toBeGreaterThan(0.9 * ENTRIES);
});

it.each([1, 2, 3])('gives no room to keys that are only ever written (seed %i)', (seed) => {
  const subject = makeCache({ policy: 'auto', maxEntries: ENTRIES, seed });
  const keys = loopingKeys(40_000, 800);
  for (const [i, key] of keys.entries()) {
    subject.put(`written${i % 700}`);
    play(subject, [key]);
  }
  expect(subject.cache.counters.hitRatio).toBeGreaterThan(0.85);
});

it.each([100_000, MIB, 8 * MIB])(
  'under maxBytes %i beats s3-fifo on mixed sizes, within a tenth more memory',
  (maxBytes) => {
    const [auto, fifo, plain] = ['auto', 's3-fifo', 'heaped'].map((policy) => {
      const { cache, get, put } = makeCache({ policy, maxBytes });
      for (const key of popularKeys(50_000, Math.round(maxBytes / 100)))
        get(`${key}`) ?? put(`${key}`, 'v'.repeat(20 << (key % 9)));
      return cache;
    });
    expect(auto.counters.hitRatio).toBeGreaterThan(fifo.counters.hitRatio + 0.01);
    const policyBytes = (cache) => {
      const before = cache.meter.bytes;
      cache.ordering.policy.free();
      return before - cache.meter.bytes - 9 * cache.store.size;
    };
    expect(policyBytes(auto) - Math.max(0, policyBytes(plain))).toBeLessThan(maxBytes / 10);
  },
);

it('takes no more an entry than priority-expiry, 8 bytes a ghost, and under 1 MiB besides', () => {
  const [auto, plain] = ['auto', 'priority-expiry'].map((policy) => {
    const { cache, put } = makeCache({ policy, maxEntries: 40_000 });
    for (const i of range(400_000)) put(`${1e6 + i}`);
    return cache;
  });
  const { ghosts } = auto.ordering.policy.occupancy();
  expect(ghosts).toBeGreaterThan(4 * 40_000);
  expect(auto.meter.bytes - plain.meter.bytes).toBeLessThan(8 * ghosts + MIB);
});

it('has a ghost table that finds what it was given, as it grows and shrinks', () => {
  const agrees = (steps) => {
    const held = new Map();
    const table = new GhostTable(new Meter(), (_, time) => held.delete(time));
    let time = 0;
    for (const wanted of steps)
      for (const _ of range(700)) table.add(held.set(++time, mix(time)).get(time), 5, time, wanted);
    expect([...held].filter(([at, hash]) => table.words[table.find(hash) + 1] !== at)).toEqual([]);
    expect(table.size).toBe(held.size);
  };
  fc.assert(fc.property(fc.array(fc.nat(6000), { maxLength: 8 }), agrees));
});

it.each(Object.keys(MIXES))('is not clearly behind LRU on: %s', (name) => {
  const mix = { entries: ENTRIES, ...MIXES[name] };
  const [auto, lru] = ['auto', 'priority-expiry'].map((policy) => playMix(createCache, policy, mix, 7));
  expect(Object.keys(auto)).not.toEqual([]);
  for (const kind of Object.keys(auto)) expect(auto[kind], kind).toBeLessThan(lru[kind] + (mix.shifts ? 10 : 2));
});

it.each(['common-cache', 'priority-expiry', 's3-fifo', 'auto'])('keeps a counter that is in use under %s', (policy) => {
  const cache = createCache({ policy, maxEntries: 200, seed: 1 });
  for (const i of range(3000)) {
    cache.set(`${i}`, 'v');
    cache.increment('counter');
  }
  expect(`${cache.peek('counter')}`).toBe('3000');
  return cache.close();
});
