import { randomUUID } from 'node:crypto';
import { NONE } from '../store/memory.js';
import { Problem } from '../support/problem.js';
import type { Cache } from './cache.js';
import { type Entry, entryAt } from './entry.js';
import { PendingLoad } from './pending-loads.js';
import { type WriteOptions, type WriteOutcome, wasStored } from './writes.js';

export const MAX_LEASE_SECONDS = 600;
const MAX_LEASES = 10_000;
const MAX_WAITERS = 10_000;

/** A waiter is called when a lease ends. Without an entry it reads the key again. It must not throw. */
export type Waiter = (entry?: Entry) => void;

export class Lease extends PendingLoad {
  readonly token = randomUUID();
  readonly waiters = new Set<Waiter>();
  private timer?: NodeJS.Timeout;

  constructor(
    private readonly leases: Leases,
    private readonly cache: Cache,
    private readonly key: string,
  ) {
    super();
  }

  override supersede(): void {
    super.supersede();
    // The waiters must not run in the middle of the write that superseded the lease.
    queueMicrotask(() => this.end());
  }

  /** Gives the holder this many seconds from now. */
  renew(seconds: number): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.end(), seconds * 1000).unref();
  }

  /** Ends the lease after its holder's write. The waiters get the value even if the policy declined it. */
  fill(outcome: WriteOutcome, value: Entry['value'], options: WriteOptions): void {
    const slot = wasStored(outcome) ? this.cache.peek(this.key) : NONE;
    if (slot !== NONE) this.end(entryAt(this.cache, slot, value));
    else this.end(outcome === 'admission' ? { value, attributes: options } : undefined);
  }

  end(entry?: Entry): void {
    if (!this.leases.open.delete(this)) return;
    clearTimeout(this.timer);
    this.cache.pendingLoads.close(this.key, this);
    const waiters = [...this.waiters];
    this.waiters.clear();
    this.leases.waiting -= waiters.length;
    for (const waiter of waiters) waiter(entry);
  }
}

/** A lease lets one caller compute a missing value while the others wait for it. */
export class Leases {
  readonly open = new Set<Lease>();
  waiting = 0;

  /** Returns a token, or undefined if another caller holds the lease. */
  take(cache: Cache, key: string, seconds: number): string | undefined {
    if (cache.pendingLoads.get(key) !== undefined) return undefined;
    if (this.open.size >= MAX_LEASES) throw new Problem('busy', `${MAX_LEASES} leases are open, which is the limit.`);
    const lease = new Lease(this, cache, key);
    lease.renew(seconds);
    cache.pendingLoads.open(key, lease);
    this.open.add(lease);
    return lease.token;
  }

  /** Waits for the holder of a key's lease. Returns a function that stops waiting. */
  wait(cache: Cache, key: string, waiter: Waiter): () => void {
    if (this.waiting >= MAX_WAITERS)
      throw new Problem('busy', `${MAX_WAITERS} requests wait on leases, which is the limit.`);
    const { waiters } = cache.pendingLoads.get(key) as Lease;
    waiters.add(waiter);
    this.waiting++;
    return () => {
      if (waiters.delete(waiter)) this.waiting--;
    };
  }

  endAll(): void {
    for (const lease of [...this.open]) lease.end();
  }
}

/** Returns the lease with this token, or throws if it may no longer store a value with these tags. */
export function heldLease(cache: Cache | undefined, key: string, token: string, tags?: readonly string[]): Lease {
  const lease = cache?.pendingLoads.get(key);
  if (lease instanceof Lease && lease.token === token) {
    if (cache?.pendingLoads.mayStore(lease, tags)) return lease;
    lease.end();
  }
  throw new Problem(
    'lease_lost',
    'The lease has lapsed, or the key was written, deleted or invalidated since. Nothing was stored.',
  );
}
