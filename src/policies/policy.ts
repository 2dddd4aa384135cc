import type { HashIndex } from '../store/hash-index.js';
import type { Meter } from '../store/memory.js';
import type { SlotFollower } from '../store/slots.js';
import type { Random } from '../support/random.js';
import type { Promotions } from './promotions.js';

export const REMOVAL_CAUSES = ['expired', 'policy', 'memory', 'popped', 'deleted', 'replaced'] as const;
export type RemovalCause = (typeof REMOVAL_CAUSES)[number];

export function isForRoom(cause: RemovalCause): boolean {
  return cause === 'policy' || cause === 'memory';
}

/** Every policy's own settings, with defaults filled in. Each reads only its own. */
export interface PolicySettings {
  base: number;
  shrink: boolean;
  bucketSize: number;
  fingerprintBits: number;
  maxKicks: number;
  filterSlots: number;
  refreshOnRead: boolean;
}

/** This is all that a policy knows of the cache around it. */
export interface PolicyHost {
  readonly meter: Meter;
  readonly random: Random;
  readonly keys: Pick<HashIndex, 'hashOf' | 'first' | 'next'>;
  /** The key of the operation under way. A shadow has only hashes. */
  readonly key?: { bytes: Uint8Array; length: number };
  /** Returns the bytes that an entry takes of its cache's limit. */
  sizeOf(slot: number): number;
  /** Returns what a policy may spend on remembering more than its entries. */
  spareBytes(): number;
  /** Removes an entry that the policy's own rules throw out. The policy's `remove` is called as usual. */
  discard(slot: number): void;
}

/** This is the share of a limit in bytes that `spareBytes` is. */
export const SPARE_SHARE = 0.1;

/** Which limit a full cache has met. */
export type Shortage = 'entries' | 'bytes';

export interface Ages {
  secondsOf(slot: number): number;
  /** Returns the youngest, each tenth and the oldest of a sample of the entries. */
  deciles(): number[];
}

export interface Occupancy {
  levels?: { level: number; entries: number; capacity: number }[];
  filterLoad?: number;
  filterSlots?: number;
  entriesByCopies?: { copies: number; entries: number }[];
  oldestAgeSeconds?: number;
  ageDecilesSeconds?: number[];
  priorities?: { priority: number; entries: number }[];
  distinctPriorities?: number;
  queues?: { queue: string; entries: number }[];
  rule?: 'learned' | 'loop';
  ghosts?: number;
  /** For each band of reads, this gives the entries held, and how many keys were or were not read again of late. */
  entriesByReads?: { reads: number; entries: number; readAgain: number; unread: number }[];
}

/** A policy that lists its entries level by level implements this. */
export interface Levels {
  readonly count: number;
  levelOf(slot: number): number;
  slotsOn(level: number): Int32Array;
  /** Tells which entries may have climbed to a higher level. */
  readonly promotions: Promotions;
}

const NO_HISTORY = new Uint8Array(0);

/**
 * A policy orders slots and nothing else. A write is `admit`, then `insert` for a new key, or `detach` and
 * `reattach` for a stored one. Entries are evicted between the two, so an entry is never the victim of its own write.
 */
export abstract class Policy implements SlotFollower {
  /** Whether `admit` ever declines a key. */
  isSelective = false;
  /** Whether a read makes an entry less likely to be evicted. */
  readIsUse = true;

  abstract resize(slots: number): void;
  abstract move(from: number, to: number): void;
  abstract insert(slot: number, priority: number): void;
  abstract hit(slot: number): void;
  abstract remove(slot: number, cause: RemovalCause): void;
  /** Returns the entry to evict next, or NONE. `shortage` is left out if the cache is not full. */
  abstract victim(shortage?: Shortage): number;
  /** Visits every entry, in the order in which `restore` takes them: the least valued first. */
  abstract forEach(visit: (slot: number) => void): void;
  abstract occupancy(ages: Ages): Occupancy;
  /** Gives back all memory. The policy is not used again. */
  abstract free(): void;

  /** This is called for every write. The result counts only for a key that is not stored. */
  admit(_hash: number, _bytes: number): boolean {
    return true;
  }

  /** Returns what `admit` would, but records nothing. */
  wouldAdmit(_hash: number): boolean {
    return true;
  }

  /** This is called for every read that finds nothing. */
  miss(_hash: number): void {}

  /** This is called for every delete, after the entry is gone. */
  forget(_hash: number): void {}

  /** Returns an entry's state, such as its level, as a 32-bit number. */
  stateOf(_slot: number): number {
    return 0;
  }

  detach(slot: number): number {
    const state = this.stateOf(slot);
    this.remove(slot, 'replaced');
    return state;
  }

  reattach(slot: number, _state: number, priority: number): void {
    this.insert(slot, priority);
  }

  /** Takes back an entry saved by a policy of the same shape. */
  restore(slot: number, _state: number): void {
    this.insert(slot, 0);
  }

  /** Takes over an entry from another policy. */
  adopt(slot: number): void {
    this.insert(slot, 0);
  }

  /** Returns what the policy remembers of keys, stored or not, for a snapshot. */
  history(): Uint8Array {
    return NO_HISTORY;
  }

  /** Takes back the part of `history` that starts at `offset`. Parts come in order, in whole words. */
  recall(_part: Uint8Array, _offset: number): void {}

  /** Applies settings that leave the policy's shape as it is. */
  tune(_settings: PolicySettings): void {}

  priorityOf(_slot: number): number | undefined {
    return undefined;
  }

  levels(): Levels | undefined {
    return undefined;
  }
}
