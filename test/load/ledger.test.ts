import { expect, it } from 'vitest';
import { Ledger } from '../../load/soak/ledger.js';

it('lets the soak tell a right value from a wrong, stale or resurrected one', () => {
  const ledger = new Ledger('c', 'k');
  const write = (expiresAt) => {
    const version = ledger.nextVersion();
    ledger.stored(version, expiresAt);
    return ledger.valueFor(version, 100);
  };
  const old = write();
  const underWay = ledger.expect(0);
  const value = write(50);
  expect([underWay(old), underWay(value), ledger.expect(0)(value)]).toEqual([undefined, undefined, undefined]);
  expect([ledger.expect(0)(old), ledger.expect(51)(value)]).toEqual(['stale', 'stale']);
  for (const bad of [value.slice(0, -1), new Ledger('c', 'j').valueFor(2, 100), 'xxx', ''])
    expect(ledger.expect(0)(bad)).toBe('wrong');
  ledger.crashed();
  expect(ledger.expect(0)(value)).toBe('resurrected');
});
