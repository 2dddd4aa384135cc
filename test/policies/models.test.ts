import assert from 'node:assert/strict';
import fc from 'fast-check';
import { it } from 'vitest';
import { remove } from '../../src/caches/operations.js';
import { makeCache } from '../support/caches.js';

// The policies that draw no random numbers, each against its rules written out over arrays.

const without = (list, key) => list.filter((entry) => entry.key !== key);

function queueModel({ refreshOnRead, byPriority }) {
  let queue = [];
  const order = () => (byPriority ? queue.toSorted((a, b) => a.priority - b.priority) : queue);
  return {
    order,
    remove: (key) => (queue = without(queue, key)),
    evict: () => (queue = without(queue, order()[0].key)),
    write: (entry) => (queue = [...without(queue, entry.key), entry]),
    hit: (entry) => (queue = refreshOnRead ? [...without(queue, entry.key), entry] : queue),
  };
}

function s3FifoModel() {
  let [small, main, ghosts] = [[], [], []];
  const order = () => [...small, ...main];
  const hit = (entry) => (entry.hits = Math.min(3, entry.hits + 1));
  const remove = (key, ghost) => {
    const limit = Math.floor(order().length * 0.9);
    [small, main] = [without(small, key), without(main, key)];
    if (ghost) ghosts.push(key);
    ghosts = ghosts.slice(Math.min(2, Math.max(0, ghosts.length - limit)));
  };
  const evict = () => {
    const fromSmall = small.length >= Math.max(1, Math.floor(order().length / 10)) || main.length === 0;
    const queue = fromSmall ? small : main;
    if (queue[0].hits < (fromSmall ? 2 : 1)) return remove(queue[0].key, fromSmall);
    const entry = queue.shift();
    main.push({ ...entry, hits: fromSmall ? 0 : entry.hits - 1 });
    evict();
  };
  const write = (entry) => {
    const old = order().find(({ key }) => key === entry.key);
    const toMain = old ? main.includes(old) : ghosts.includes(entry.key);
    if (old) remove(entry.key);
    else ghosts = ghosts.filter((key) => key !== entry.key);
    (toMain ? main : small).push({ ...entry, hits: old ? hit(old) : 0 });
  };
  return { order, hit, remove, evict, write };
}

const step = fc.record({
  op: fc.constantFrom('put', 'put', 'put', 'get', 'get', 'get', 'get', 'delete', 'wait'),
  key: fc.nat(30).map(String),
  priority: fc.constantFrom(0, 1, 2, 2 ** 31, 2 ** 32 - 1),
  ttl: fc.constantFrom(undefined, undefined, 2, 5),
});

it.each([
  [{ policy: 'heaped' }, () => queueModel({})],
  [{ policy: 'heaped', refreshOnRead: true }, () => queueModel({ refreshOnRead: true })],
  [{ policy: 'priority-expiry' }, () => queueModel({ refreshOnRead: true, byPriority: true })],
  [{ policy: 's3-fifo' }, s3FifoModel],
])('%j follows its model', (settings, makeModel) => {
  const steps = fc.array(step, { maxLength: 400, size: 'max' });
  fc.assert(
    fc.property(fc.integer({ min: 1, max: 22 }), steps, (maxEntries, all) => {
      const { cache, clock, get, put, order } = makeCache({ ...settings, maxEntries });
      const model = makeModel();
      for (const [i, { op, key, priority, ttl }] of all.entries()) {
        // No two deadlines are equal, so the first to expire is never in doubt.
        clock.ms += op === 'wait' ? 1000 : 1;
        const found = model.order().find((entry) => entry.key === key);
        const live = found?.deadline > clock.ms ? found : undefined;
        if (op === 'get') {
          assert.equal(get(key), live?.value);
          if (live) model.hit(live);
        } else if (op === 'delete') {
          assert.equal(remove(cache, key), live !== undefined);
          if (found) model.remove(key);
        } else if (op === 'put') {
          put(key, `${i}`, { ttl, ...(settings.policy === 'priority-expiry' && { priority }) });
          if (found && !live) model.remove(key);
          if (!live && model.order().length === maxEntries) {
            const [first] = model.order().toSorted((a, b) => a.deadline - b.deadline || 0);
            if (first.deadline <= clock.ms) model.remove(first.key);
            else model.evict();
          }
          model.write({ key, value: `${i}`, priority, deadline: clock.ms + (ttl ?? Infinity) * 1000 });
        }
        assert.deepEqual(
          order(),
          model.order().map((entry) => entry.key),
        );
      }
    }),
  );
});
