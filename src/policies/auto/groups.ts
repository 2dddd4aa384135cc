import type { Ints, Meter } from '../../store/memory.js';
import { intsColumn, withSlack } from '../../store/memory.js';

export const GROUPS = 64;
const MAX_PREFIX_BYTES = 24;
const IS_SEPARATOR = Uint8Array.from({ length: 256 }, (_, byte) =>
  Number('/:_-.=|# '.includes(String.fromCharCode(byte))),
);

/** A group is protected once LRU leads by this many hits, and until that lead is gone. */
const LEAD_TO_PROTECT = 32;
const MAX_LEAD = 2 * LEAD_TO_PROTECT;
/** A hit that only `auto` has counts this many times, so that chance alone does not build a lead. */
const OWN_HIT_WEIGHT = 4;
/** Direct writes lose their protection once this many for each entry have gone by without a read of any. */
const UNREAD_PER_ENTRY = 3;

/** Returns the group of a key, which is a hash of its prefix, such as `session:`. Keys without one are in group 0. */
export function groupOf({ bytes, length }: { bytes: Uint8Array; length: number }): number {
  let hash = 0;
  for (let i = 0; i < length && i < MAX_PREFIX_BYTES; i++) {
    const byte = bytes[i];
    if (byte >= 0x30 && byte <= 0x39) break;
    if (IS_SEPARATOR[byte] === 1 && hash !== 0) return 1 + ((hash >>> 8) % (GROUPS - 1));
    hash = Math.imul(hash ^ byte, 0x01000193);
  }
  return 0;
}

const LEAD = 0;
const UNREAD_WRITES = 1;
const PROTECTS = 2;
const ROW = 3;
const PROTECTS_ALL = 1;
const IS_WRITE_ONLY = 2;

/**
 * Decides which entries are protected, which means that they stay at least as long as LRU would keep them. Those are
 * direct writes, since nobody may write them again, and all keys of a group on which LRU has been doing better.
 */
export class Groups {
  private readonly rows: Ints;

  constructor(meter: Meter) {
    this.rows = intsColumn(meter);
  }

  get bytes(): number {
    return withSlack(this.rows.length * 4);
  }

  /** Until this has been called, direct writes are protected and nothing is recorded. */
  allocate(): void {
    if (this.rows.length > 0) return;
    this.rows.resize(GROUPS * ROW);
    this.rows.data.fill(0);
  }

  protects(group: number, isDirect: boolean): boolean {
    const flags = this.rows.length === 0 ? 0 : this.rows.data[group * ROW + PROTECTS];
    return (flags & PROTECTS_ALL) !== 0 || (isDirect && (flags & IS_WRITE_ONLY) === 0);
  }

  noteDirectWrite(group: number, entries: number): void {
    if (this.rows.length === 0) return;
    const rows = this.rows.data;
    if (rows[group * ROW + UNREAD_WRITES] < UNREAD_PER_ENTRY * entries) rows[group * ROW + UNREAD_WRITES]++;
    else rows[group * ROW + PROTECTS] |= IS_WRITE_ONLY;
  }

  noteReadOfDirectWrite(group: number): void {
    if (this.rows.length === 0) return;
    this.rows.data[group * ROW + UNREAD_WRITES] = 0;
    this.rows.data[group * ROW + PROTECTS] &= ~IS_WRITE_ONLY;
  }

  /** Records a read that only one of two shadows hit. The lead is a cumulative sum (Page, Biometrika 1954). */
  noteWinner(group: number, isLru: boolean): void {
    if (this.rows.length === 0) return;
    const rows = this.rows.data;
    const lead = Math.max(0, Math.min(MAX_LEAD, rows[group * ROW + LEAD] + (isLru ? 1 : -OWN_HIT_WEIGHT)));
    rows[group * ROW + LEAD] = lead;
    if (lead >= LEAD_TO_PROTECT) rows[group * ROW + PROTECTS] |= PROTECTS_ALL;
    else if (lead === 0) rows[group * ROW + PROTECTS] &= ~PROTECTS_ALL;
  }

  free(): void {
    this.rows.resize(0);
  }
}
