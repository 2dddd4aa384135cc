import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Inflight, Reservation } from '../../src/support/inflight.js';
import { MIB, range } from '../support/caches.js';

it('lets every transfer finish, in any order of steps, within a bound that their number does not raise', async () => {
  const LIMIT = MIB;
  const STEP = 64 * 1024;
  const transfer = fc.record({ steps: fc.integer({ min: 1, max: 16 }), sized: fc.boolean(), pace: fc.nat(3) });
  const finishes = async (transfers) => {
    const inflight = new Inflight(LIMIT, 60_000);
    const run = async ({ steps, sized, pace }) => {
      const hold = new Reservation(inflight);
      for (let step = 1; step <= steps; step++) {
        await hold.growTo((sized ? steps : step) * STEP);
        expect(inflight.bytes).toBeLessThanOrEqual(1.75 * LIMIT + 2 * 16 * STEP);
        for (const _ of range(pace)) await Promise.resolve();
      }
      hold.release();
    };
    await Promise.all(transfers.map(run));
    expect(inflight.bytes).toBe(0);
  };
  await fc.assert(fc.asyncProperty(fc.array(transfer, { maxLength: 40, size: 'max' }), finishes));
});
