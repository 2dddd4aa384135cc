import { describe, expect, it } from 'vitest';
import { invalidate } from '../../src/caches/invalidation.js';
import { listKeys } from '../../src/caches/listing.js';
import { runMaintenance } from '../../src/caches/maintenance.js';
import { remove } from '../../src/caches/operations.js';
import { POLICY_NAMES } from '../../src/policies/catalog.js';
import { checkInvariants, makeCache, range } from '../support/caches.js';

const COUNT = 20_000;

/** Runs sliced work with `between` in every gap. */
function interleave(work, between) {
  for (let gaps = 0; ; gaps++) {
    const step = work.next();
    if (step.done) return { gaps, result: step.value };
    between(gaps);
  }
}

describe.each(POLICY_NAMES)('%s', (policy) => {
  const filled = (settings) => {
    const handle = makeCache({ policy, maxEntries: 4 * COUNT, ...settings });
    for (const i of range(COUNT)) handle.force(`${i % 2 ? 'odd' : 'even'}/${i}`, 'old', { tags: i % 2 ? ['odd'] : [] });
    return handle;
  };

  it.each([
    ['prefix', (cache) => invalidate(cache, { prefix: 'odd/' })],
    ['tag', (cache) => invalidate(cache, { tags: ['odd'] })],
  ])('invalidates by %s all that was there, and nothing written since', (_, start) => {
    const { cache, force, peek, order } = filled();
    const { gaps } = interleave(start(cache), (gap) => {
      force(`odd/new${gap}`, 'new', { tags: ['odd'] });
      for (const i of range(50)) remove(cache, `even/${(gap * 50 + i) * 2}`);
    });
    expect(gaps).toBeGreaterThan(50);
    const odd = order().filter((key) => key.startsWith('odd/'));
    expect(odd.map(peek)).toEqual(Array(gaps).fill('new'));
    checkInvariants(cache);
  });

  it('lists every key that stays, while others come and go', () => {
    const { cache, force, order } = filled();
    const listed = new Set();
    let serial = 0;
    const churn = () => {
      for (const _ of range(400)) remove(cache, `even/${2 * serial++}`);
      force(`other/${serial}`);
    };
    for (let cursor = ''; cursor !== null; churn()) {
      const { result } = interleave(
        listKeys(cache, { prefix: 'odd/', limit: 1000, cursor: cursor || undefined }),
        churn,
      );
      for (const { key } of result.keys) listed.add(key);
      cursor = result.cursor;
    }
    expect(order().filter((key) => key.startsWith('odd/') && !listed.has(key))).toEqual([]);
    expect(listed.size).toBeGreaterThan(COUNT / 2 - 10);
  });

  it('reclaims a mass expiry in slices, sparing what is written meanwhile', () => {
    const { cache, clock, registry, force } = filled({ ttl: 1 });
    clock.advance(1);
    const { gaps } = interleave(runMaintenance(registry), (gap) => force(`even/${gap * 2}`));
    expect(gaps).toBeGreaterThan(100);
    expect(cache.store.size).toBe(gaps);
    checkInvariants(cache);
  });

  it('shrinks and changes policy beside writes', async () => {
    const { cache, registry, force, peek } = filled();
    let done = false;
    const change = registry.configure('c', { policy: 'heaped', maxEntries: 5000 }).then(() => (done = true));
    for (let i = 0; !done; i++) {
      force(`new/${i}`);
      expect(peek(`new/${i}`)).toBe(`new/${i}`);
      await new Promise(setImmediate);
    }
    await change;
    expect(cache.store.size).toBe(5000);
    checkInvariants(cache);
  });
});
