import assert from 'node:assert/strict';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { describe } from '../../src/caches/description.js';
import { Random } from '../../src/support/random.js';
import { makeCache, range } from '../support/caches.js';

const levelsOf = (cache) => describe(cache).occupancy.levels;
const levelOf = (cache, key) => cache.ordering.policy.stateOf(cache.peek(key));

/** The published rule, word for word: draws go from the lowest level up. */
function pyramidModel(base, maxEntries, shrink, random) {
  const levels = [];
  const trim = () => {
    while (levels.at(-1)?.length === 0) levels.pop();
  };
  const place = (key, target, discards) => {
    const lowest = levels.length - 1;
    for (let level = lowest; level >= target; level--) {
      const [fallen] = levels[level].splice(random.below(base ** level), 1);
      if (fallen === undefined || (discards && level === lowest)) continue;
      levels[level + 1] = [...(levels[level + 1] ?? []), fallen];
    }
    while (levels.length <= target) levels.push([]);
    levels[target].push(key);
    trim();
  };
  return (key) => {
    const level = levels.findIndex((keys) => keys.includes(key));
    if (level >= 0) levels[level] = levels[level].filter((other) => other !== key);
    else if (levels.flat().length === maxEntries) levels.at(-1).splice(random.below(levels.at(-1).length), 1);
    trim();
    place(key, Math.max(0, level >= 0 ? level - 1 : levels.length - 2), level >= 0 && shrink);
    return level >= 0;
  };
}

it.each([
  [2, true],
  [2, false],
  [5, true],
])('hits as often as its model, with base %i and shrink %s', (base, shrink) => {
  const random = new Random(3);
  const model = pyramidModel(base, 40, shrink, new Random(4));
  const { cache, get, put } = makeCache({ policy: 'common-cache', base, shrink, maxEntries: 40 });
  let modelHits = 0;
  for (let i = 0; i < 60_000; i++) {
    const key = `${Math.floor(300 ** random.fraction())}`;
    if (model(key)) modelHits++;
    get(key) ?? put(key);
  }
  expect(Math.abs(cache.counters.hitRatio - modelHits / 60_000)).toBeLessThan(0.01);
});

it('lifts a used entry one level, and moves others down by one at most', () => {
  const steps = fc.array(fc.tuple(fc.boolean(), fc.nat(40).map(String)), { maxLength: 200, size: 'max' });
  fc.assert(
    fc.property(fc.integer({ min: 2, max: 4 }), fc.boolean(), steps, (base, shrink, all) => {
      const { cache, get, put, order } = makeCache({ policy: 'common-cache', base, shrink });
      for (const [reads, key] of all) {
        const before = new Map(order().map((known) => [known, levelOf(cache, known)]));
        const depth = levelsOf(cache).length;
        if (reads && get(key) === undefined) continue;
        if (!reads) put(key);
        assert.equal(levelOf(cache, key), Math.max(0, before.has(key) ? before.get(key) - 1 : depth - 2));
        const others = order().filter((other) => other !== key);
        for (const other of others) assert.ok([0, 1].includes(levelOf(cache, other) - before.get(other)));
        before.delete(key);
        assert.ok(before.size - others.length <= (reads && shrink ? 1 : 0));
        for (const { level, entries } of levelsOf(cache)) assert.ok(entries <= base ** level);
      }
    }),
  );
});

it('evicts from the lowest level', () => {
  const { cache, put } = makeCache({ policy: 'common-cache' });
  for (const i of range(100)) put(`${i}`);
  while (cache.store.size > 0) {
    expect(cache.ordering.policy.stateOf(cache.ordering.policy.victim())).toBe(levelsOf(cache).length - 1);
    cache.evictOne('policy');
  }
});

it('allocates nothing ahead for a large base', () => {
  const { cache, put } = makeCache({ policy: 'common-cache', base: 1e9 });
  for (const i of range(100)) put(`${i}`);
  expect(cache.meter.bytes).toBeLessThan(32 * 1024);
});
