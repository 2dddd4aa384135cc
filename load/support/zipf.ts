import type { Random } from '../../src/support/random.js';

/** Draws ranks below `keys`, rank r with a weight of 1 / (r + 1)^skew. */
export function zipf(keys: number, random: Random, skew = 0.99): () => number {
  const totals = new Float64Array(keys);
  for (let rank = 0; rank < keys; rank++) totals[rank] = (totals[rank - 1] ?? 0) + (rank + 1) ** -skew;
  return () => {
    const target = random.fraction() * totals[keys - 1];
    let low = 0;
    for (let high = keys - 1; low < high; ) {
      const middle = (low + high) >>> 1;
      if (totals[middle] < target) low = middle + 1;
      else high = middle;
    }
    return low;
  };
}
