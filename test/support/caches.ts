import assert from 'node:assert/strict';
import { runMaintenance } from '../../src/caches/maintenance.js';
import { put, read } from '../../src/caches/operations.js';
import { Registry } from '../../src/caches/registry.js';
import { givenSettings } from '../../src/caches/settings.js';
import { NONE } from '../../src/store/memory.js';
import { atOnce } from '../../src/support/slices.js';

export const MIB = 2 ** 20;
export const START_MS = 1_800_000_000_000;

export function fakeClock() {
  const clock = { ms: START_MS, now: () => clock.ms, advance: (seconds) => (clock.ms += seconds * 1000) };
  return clock;
}

export function makeRegistry(limits = {}, clock = fakeClock()) {
  const config = { maxMemory: 64 * MIB, maxValueBytes: 32 * MIB, maxCaches: 1024, autoCreate: true, defaults: {} };
  const registry = new Registry({ ...config, ...limits }, clock.now);
  const add = (name, settings) => handleOn(registry.create(name, givenSettings.read({ seed: 1, ...settings }), 'api'));
  return { registry, clock, add, tidy: () => atOnce(runMaintenance(registry)) };
}

/** One cache named `c`, with text in and out. */
export function makeCache(settings, limits) {
  const server = makeRegistry(limits);
  return { ...server, ...server.add('c', settings) };
}

export function handleOn(cache) {
  const textAt = (slot) => (slot === NONE ? undefined : cache.store.textOf(slot, 'latin1'));
  return {
    cache,
    get: (key) => textAt(read(cache, key)),
    peek: (key) => textAt(cache.peek(key)),
    put: (key, value = key, options = {}) => put(cache, key, Buffer.from(value, 'latin1'), options),
    force: (key, value = key, options = {}) =>
      put(cache, key, Buffer.from(value, 'latin1'), { ...options, admit: 'always' }),
    /** The least valued first. */
    order: () => slotsOf(cache).map((slot) => cache.store.keyOf(slot)),
  };
}

export function slotsOf(cache) {
  const slots = [];
  cache.ordering.policy.forEach((slot) => {
    slots.push(slot);
  });
  return slots;
}

export const range = (length) => Array.from({ length }, (_, i) => i);

/** The store, the policy and the expiry index agree, and the limits hold. */
export function checkInvariants(cache) {
  const { store, expiry, settings } = cache;
  const used = range(store.slots.limit).filter((slot) => store.slots.isUsed(slot));
  assert.deepEqual(
    slotsOf(cache).sort((a, b) => a - b),
    used,
  );
  assert.equal(store.size, used.length);
  assert.equal(store.index.size, used.length);
  assert.equal(expiry.size, used.filter((slot) => expiry.rankOf(slot) !== Infinity).length);
  assert.equal(store.tagged.size, used.flatMap((slot) => store.attributesOf(slot).tags ?? []).length);
  const payload = used.reduce((total, slot) => total + store.keyLengthOf(slot) + store.valueLengthOf(slot), 0);
  assert.equal(store.payloadBytes, payload);
  for (const slot of used) assert.equal(cache.peek(store.keyOf(slot), Infinity), slot);
  assert.ok(store.size <= settings.maxEntries, 'over maxEntries');
  assert.ok(store.bytes <= settings.maxBytes, 'over maxBytes');
  assert.ok(store.bytes >= payload && cache.meter.bytes >= payload, 'bytes are not counted');
}
