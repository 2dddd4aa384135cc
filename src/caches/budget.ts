import { Meter } from '../store/memory.js';
import type { Work } from '../support/slices.js';
import { ENTRIES_PER_YIELD } from '../support/slices.js';
import type { WallClock } from './clock.js';
import type { SizeLimits } from './writes.js';

/** This margin covers what a policy allocates after the evictions for a write, such as a new level. */
const HEADROOM = 16 * 1024;
/** This is the most slack that one record's region is charged. */
const MAX_REGION_SLACK = 256 * 1024;
const EVICTIONS_PER_CHOICE = 32;

/** This is the part of a cache that the budget uses. */
export interface Tenant {
  /** This is what its entries take in memory. */
  readonly heldBytes: number;
  readonly evictable: number;
  /** This is the wall time from which it has an expired entry. */
  readonly nextExpiry: number;
  hasExpired(): boolean;
  evictOne(cause: 'memory'): boolean;
}

/**
 * Holds all caches to maxMemory. Every cache has an equal share, and may use what the others leave. Under
 * pressure expired entries go first, then entries of the cache furthest over its share, which is the largest.
 * Neither choice looks at every cache each time, so a write costs the same among a thousand.
 */
export class Budget implements SizeLimits {
  readonly meter = new Meter();
  /** This is the memory that the caches take when they are empty. */
  fixedBytes = 0;
  /** These bytes are kept free for a table that is about to be built. */
  private reservedBytes = 0;
  /** The caches are in order of size as of the last sort, with the largest first. */
  private readonly tenants: Tenant[] = [];
  private choicesUntilSort = 0;
  private expired: Tenant[] = [];
  /** No cache but those in `expired` has an expired entry before this time. */
  private nextExpiry = Infinity;

  constructor(
    readonly maxMemory: number,
    readonly maxValueBytes: number,
    private readonly wall: WallClock,
  ) {}

  /** Writes keep the meter at or below this. */
  get target(): number {
    return this.maxMemory - HEADROOM - this.reservedBytes;
  }

  /** Just after a limit was lowered, the caches may be over it. A write then only has to avoid adding to the excess. */
  get ceilingForWrite(): number {
    return this.meter.bytes > this.target + HEADROOM ? this.meter.bytes : this.target;
  }

  get maxEntryBytes(): number {
    const free = this.maxMemory - 2 * HEADROOM - this.fixedBytes;
    return Math.floor(free - Math.min(free / 9, MAX_REGION_SLACK));
  }

  /** While a cache changes its policy, this much of the old policy's tables may stand outside maxMemory. */
  get maxUncountedBytes(): number {
    return this.maxMemory / 4;
  }

  join(tenant: Tenant): void {
    this.tenants.push(tenant);
    this.rankAgain();
  }

  leave(tenant: Tenant): void {
    this.tenants.splice(this.tenants.indexOf(tenant), 1);
  }

  noteExpiry(tenant: Tenant): void {
    this.nextExpiry = Math.min(this.nextExpiry, tenant.nextExpiry);
  }

  /** Sorts the caches again, since their sizes may have changed. */
  rankAgain(): void {
    this.choicesUntilSort = 0;
  }

  /**
   * Evicts until the meter is at or below `ceiling`, or `maxEvictions` are done. Returns whether more is left to do.
   * `writer` is the cache that needs the memory, and it counts as larger by `incoming`.
   */
  evictToFit(ceiling = this.target, maxEvictions = Infinity, writer?: Tenant, incoming = 0): boolean {
    let evictions = 0;
    while (this.meter.bytes > ceiling) {
      if (evictions >= maxEvictions) return true;
      const expired = this.withExpired();
      const donor = expired ?? this.largest(writer, incoming);
      if (donor === undefined) return false;
      const enough = Math.max(ceiling, this.meter.bytes - HEADROOM);
      for (let i = 0; i < EVICTIONS_PER_CHOICE && this.meter.bytes > enough; i++, evictions++) {
        if ((expired !== undefined && !expired.hasExpired()) || !donor.evictOne('memory')) break;
      }
    }
    return false;
  }

  /** Frees the memory that `writer` is about to take, a slice at a time. Other writes leave that memory free. */
  *evictFor(bytesNeeded: () => number, writer?: Tenant): Work {
    let reserved = 0;
    const reserve = (bytes: number) => {
      this.reservedBytes += bytes - reserved;
      reserved = bytes;
    };
    const step = () => {
      const others = this.reservedBytes - reserved;
      reserve(Math.max(0, Math.min(bytesNeeded(), this.maxEntryBytes - others)));
      return this.evictToFit(this.target, ENTRIES_PER_YIELD, writer, reserved);
    };
    try {
      while (step()) yield;
    } finally {
      reserve(0);
    }
  }

  private withExpired(): Tenant | undefined {
    for (let last = this.expired.at(-1); last !== undefined; last = this.expired.at(-1)) {
      if (last.hasExpired()) return last;
      this.noteExpiry(this.expired.pop() as Tenant);
    }
    if (this.nextExpiry === Infinity || this.wall() < this.nextExpiry) return undefined;
    const now = this.wall();
    this.nextExpiry = Infinity;
    for (const tenant of this.tenants) {
      if (tenant.nextExpiry <= now && tenant.hasExpired()) this.expired.push(tenant);
      else this.noteExpiry(tenant);
    }
    return this.expired.at(-1);
  }

  private largest(writer: Tenant | undefined, incoming: number): Tenant | undefined {
    const { tenants } = this;
    if (this.choicesUntilSort-- > 0) {
      this.sinkFirst();
    } else {
      if (tenants.length > 1) tenants.sort((a, b) => b.heldBytes - a.heldBytes);
      this.choicesUntilSort = tenants.length >> 3;
    }
    const first = tenants.find((tenant) => tenant.evictable > 0);
    const isLarger = writer !== undefined && writer.heldBytes + incoming >= (first?.heldBytes ?? 0);
    return isLarger && writer.evictable > 0 ? writer : first;
  }

  /** Moves the cache that was just evicted from to its new place in the order. */
  private sinkFirst(): void {
    const { tenants } = this;
    const [first] = tenants;
    let place = 0;
    for (let step = 2 ** (31 - Math.clz32(tenants.length)); step > 0; step >>= 1)
      if (tenants[place + step]?.heldBytes > first.heldBytes) place += step;
    if (place > 0) tenants.splice(place, 0, tenants.shift() as Tenant);
  }
}
