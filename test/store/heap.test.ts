import assert from 'node:assert/strict';
import fc from 'fast-check';
import { it } from 'vitest';
import { Heap } from '../../src/store/heap.js';
import { Meter } from '../../src/store/memory.js';

it('ranks ids as a sorted list does', () => {
  const steps = fc.array(fc.tuple(fc.nat(59), fc.option(fc.nat(100))), { maxLength: 300, size: 'max' });
  fc.assert(
    fc.property(steps, (changes) => {
      const heap = new Heap(new Meter());
      const model = new Map();
      heap.resize(60);
      for (const [id, rank] of changes) {
        heap.remove(id);
        model.delete(id);
        if (rank !== null) {
          heap.add(id, rank);
          model.set(id, rank);
        }
        const sorted = [...model.values()].sort((a, b) => a - b);
        assert.equal(heap.firstRank, sorted[0] ?? Infinity);
        assert.equal(heap.rankOf(id), rank ?? Infinity);
        assert.deepEqual(
          heap.lowest(8).map((low) => model.get(low)),
          sorted.slice(0, 8),
        );
      }
    }),
  );
});
