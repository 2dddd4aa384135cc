import assert from 'node:assert/strict';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { cellBytesOf, sizeClassOf } from '../../src/store/arena.js';
import { Key } from '../../src/store/key.js';
import { Meter, NONE } from '../../src/store/memory.js';
import { MAX_INLINE_VALUE, Store } from '../../src/store/store.js';
import { range } from '../support/caches.js';

function makeStore(hashOf = (key) => key.hash(1, 2)) {
  const meter = new Meter();
  const store = new Store(meter, { resize() {}, move() {} });
  const key = new Key();
  const find = (text) => store.find(key.set(text), hashOf(key));
  const write = (text, value, attributes = {}, version = 0) =>
    store.write(find(text), key, hashOf(key), value, attributes, version);
  const remove = (text) => {
    if (find(text) !== NONE) store.remove(find(text));
    store.slots.compact();
  };
  return { meter, store, find, write, remove };
}

const step = fc.record({
  key: fc.oneof(fc.nat(200).map(String), fc.constantFrom('é', '__proto__', '😀', 'a\0', 'a', 'k'.repeat(1024))),
  length: fc.oneof(
    { weight: 30, arbitrary: fc.nat(300) },
    { weight: 1, arbitrary: fc.constantFrom(70_000, MAX_INLINE_VALUE, MAX_INLINE_VALUE + 1) },
  ),
  attributes: fc.constantFrom(
    {},
    { contentType: 'text/plain' },
    { contentType: 'a/b', contentEncoding: 'gzip' },
    { tags: ['x', 'é'] },
  ),
  removes: fc.boolean(),
});

it.each([
  ['spread', undefined],
  ['colliding', (key) => 1 + (key.length % 3)],
])('behaves as a Map with %s hashes', (_, hashOf) => {
  fc.assert(
    fc.property(fc.array(step, { maxLength: 400, size: 'max' }), (steps) => {
      const { meter, store, find, write, remove } = makeStore(hashOf);
      const model = new Map();
      for (const [i, { key, length, attributes, removes }] of steps.entries()) {
        const entry = { value: Buffer.alloc(length, `${i};`), attributes, version: 2 ** 52 + i };
        if (removes) remove(key);
        else write(key, entry.value, attributes, entry.version);
        if (removes) model.delete(key);
        else model.set(key, entry);
        assert.equal(find(key) !== NONE, model.has(key));
        assert.equal(store.size, model.size);
      }
      for (const [key, { value, attributes, version }] of model) {
        const slot = find(key);
        assert.ok(store.copyOf(slot).equals(value));
        assert.equal(store.keyOf(slot), key);
        assert.equal(store.versionOf(slot), version);
        assert.equal(JSON.stringify(store.attributesOf(slot)), JSON.stringify(attributes));
        remove(key);
      }
      assert.deepEqual([meter.bytes, store.bytes, store.payloadBytes], [0, 0, 0]);
    }),
  );
});

it('gives memory back as entries go, and keeps the rest whole', () => {
  const { meter, store, find, write, remove } = makeStore();
  for (const i of range(50_000)) write(`key${i}`, Buffer.alloc(100, `${i};`), i % 7 === 0 ? { tags: ['t'] } : {});
  const full = meter.bytes;
  for (const i of range(50_000)) if (i % 10 !== 0) remove(`key${i}`);
  expect(meter.bytes).toBeLessThan(full / 7);
  for (let i = 0; i < 50_000; i += 10) assert.ok(store.copyOf(find(`key${i}`)).equals(Buffer.alloc(100, `${i};`)));
  expect(
    range(store.tagged.size).map(() => store.attributesOf(store.tagged.rotate(store.tagged.hashOf('t'))).tags),
  ).toEqual(Array(715).fill(['t']));
});

it('shares no bytes with what it is given or hands out', () => {
  const { store, find, write } = makeStore();
  const given = Buffer.from('first');
  write('k', given);
  given.fill(0);
  const copy = store.copyOf(find('k'));
  write('k', Buffer.from('other'));
  expect(copy.toString()).toBe('first');
});

it('keeps a large value for a reader who retains it past its removal', () => {
  const { store, write, remove } = makeStore();
  const value = Buffer.alloc(MAX_INLINE_VALUE + 1, 'large');
  const large = store.largeValueOf(write('k', value)).retain();
  remove('k');
  expect(large.bytes.equals(value)).toBe(true);
});

it('keeps content types apart beyond those it can number', () => {
  const { store, find, write } = makeStore();
  for (const i of range(300)) write(`${i}`, Buffer.alloc(1), { contentType: `t/${i}` });
  expect(range(300).map((i) => store.attributesOf(find(`${i}`)).contentType)).toEqual(range(300).map((i) => `t/${i}`));
});

it('rounds a record up by at most a sixteenth', () => {
  for (let bytes = 17; bytes < MAX_INLINE_VALUE + 8192; bytes++) {
    const cell = cellBytesOf(sizeClassOf(bytes));
    assert.ok(cell >= bytes && cell <= bytes + Math.max(3, bytes / 16) && sizeClassOf(bytes) < 256, `${bytes}`);
  }
});
