import assert from 'node:assert/strict';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { Change } from '../../src/caches/change.js';
import { POLICY_NAMES } from '../../src/policies/catalog.js';
import { checkInvariants, MIB, makeRegistry, range } from '../support/caches.js';

const KB = 'x'.repeat(1000);

it.each(POLICY_NAMES)('%s stays within maxMemory, and uses it, as sizes shift', (policy) => {
  const maxMemory = 8 * MIB;
  const { registry, add } = makeRegistry({ maxMemory });
  const { cache, force } = add('c', { policy });
  let serial = 0;
  for (const size of [50, 3000, 300_000, MIB, 20_000, 50]) {
    const value = 'v'.repeat(size);
    for (let written = 0; written < 2 * maxMemory; written += size + 50) {
      force(`key${serial++}`, value);
      assert.ok(registry.budget.meter.bytes <= maxMemory, `${registry.budget.meter.bytes} at ${size}`);
    }
    expect(cache.store.bytes / maxMemory).toBeGreaterThan(0.6);
  }
  checkInvariants(cache);
});

it('does not let a busy cache empty a small one', () => {
  const { add } = makeRegistry({ maxMemory: 4 * MIB });
  const [small, busy] = [add('small', {}), add('busy', {})];
  for (const i of range(500)) small.put(`${i}`, KB);
  for (const i of range(20_000)) busy.put(`${i}`, KB);
  expect(small.cache.store.size).toBe(500);
  expect(busy.cache.counters.removals.memory).toBeGreaterThan(15_000);
});

it('gives a latecomer its share', () => {
  const { add } = makeRegistry({ maxMemory: 4 * MIB });
  const [first, late] = [add('first', {}), add('late', {})];
  for (const handle of [first, late]) for (const i of range(8000)) handle.put(`${i}`, KB);
  expect(late.cache.store.size / first.cache.store.size).toBeCloseTo(1, 1);
});

it("takes another cache's expired entries before its own live ones", () => {
  const { add, clock } = makeRegistry({ maxMemory: 4 * MIB });
  const [brief, busy] = [add('brief', { ttl: 1 }), add('busy', {})];
  for (const i of range(1000)) brief.put(`${i}`, KB);
  clock.advance(1);
  for (const i of range(3200)) busy.put(`${i}`, KB);
  expect(busy.cache.store.size).toBe(3200);
  expect(brief.cache.counters.removals.expired).toBeGreaterThan(0);
});

it("frees a dropped cache's memory for others", async () => {
  const { registry, add } = makeRegistry({ maxMemory: 4 * MIB });
  const dropped = add('dropped', { policy: 'cuckoo' });
  for (const i of range(3000)) dropped.force(`${i}`, KB);
  await registry.drop('dropped');
  expect(registry.budget.meter.bytes).toBe(0);
});

it('refuses a filter that would crowd out the entries', async () => {
  const { registry } = makeRegistry({ maxMemory: 4 * MIB });
  await expect(registry.configure('c', { policy: 'cuckoo', maxEntries: 1e7 })).rejects.toThrow(/maxMemory/);
  expect(registry.caches).toEqual([]);
});

it('charges for tags, and only the tagged', () => {
  const { add } = makeRegistry();
  const [plain, mixed] = [add('plain', {}), add('mixed', {})];
  mixed.put('tagged', 'v', { tags: ['t'.repeat(100)] });
  const taggedBytes = mixed.cache.store.bytes;
  for (const handle of [plain, mixed]) for (const i of range(100)) handle.put(`${i}`);
  expect(taggedBytes).toBeGreaterThan(140);
  expect(mixed.cache.store.bytes - taggedBytes).toBe(plain.cache.store.bytes);
});

describe('in a full cache of tiny entries', () => {
  const full = (policy = 'priority-expiry') => {
    const server = makeRegistry({ maxMemory: 6 * MIB });
    const [tiny, bystander] = [server.add('tiny', { policy }), server.add('bystander', {})];
    for (const i of range(100)) bystander.put(`${i}`, KB);
    for (let i = 0; tiny.cache.counters.removals.memory === 0; i++) tiny.force(i.toString(36), '1');
    return { ...server, ...tiny, bystander: bystander.cache, before: tiny.cache.store.size };
  };

  it.each([MIB, 4 * MIB])('a write of %i bytes evicts about as much, and spares a small cache', (bytes) => {
    const { cache, put, bystander, before } = full();
    const entryBytes = cache.meter.bytes / before;
    put('<big>', 'x'.repeat(bytes));
    expect(((before - cache.store.size) * entryBytes) / bytes).toBeLessThan(1.25);
    expect(bystander.store.size).toBe(100);
    checkInvariants(cache);
  });

  it("a large value's room is made in slices, ahead of its write", async () => {
    const { registry, cache, before } = full();
    const written = new Change(registry, 'tiny', 'put', '<big>', {}).finish(Buffer.alloc(4 * MIB));
    expect(cache.store.size).toBeGreaterThan(before / 2);
    expect((await written).outcome).toBe('stored');
    expect(cache.store.size).toBeLessThan(before / 2);
  });

  it.each(['heaped', 's3-fifo', 'auto'])(
    'a change to %s, whose tables are no larger, evicts next to nothing',
    async (policy) => {
      const { registry, cache, before } = full();
      await registry.configure('tiny', { policy });
      expect(cache.store.size / before).toBeGreaterThan(0.98);
    },
  );

  it('the first deadline evicts few', () => {
    const { cache, put, before } = full();
    put('brief', '1', { ttl: 60 });
    expect(before - cache.store.size).toBeLessThan(1500);
  });

  it.each(['heaped', 's3-fifo', 'common-cache'])('a change to %s stays within maxMemory', async (policy) => {
    const { registry, cache, before } = full();
    let done = false;
    const change = registry.configure('tiny', { policy }).finally(() => (done = true));
    for (; !done; await nextTurn()) expect(registry.budget.meter.bytes).toBeLessThanOrEqual(6 * MIB);
    await change;
    expect(cache.store.size / before).toBeGreaterThan(0.75);
  });
});

it('keeps many caches level, and spares those below their share', () => {
  const { add } = makeRegistry({ maxMemory: 8 * MIB });
  const [quiet, ...busy] = range(101).map((i) => add(`c${i}`, {}));
  for (const i of range(20)) quiet.put(`${i}`, KB);
  for (const i of range(30_000)) busy[(i * i + (i >> 3)) % 100].put(`${i}`, KB);
  const sizes = busy.map(({ cache }) => cache.store.size);
  expect([quiet.cache.store.size, Math.max(...sizes) - Math.min(...sizes) < 15]).toEqual([20, true]);
});
