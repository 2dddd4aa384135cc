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

/** Hears how a lease ended: with its value, or without, and then it asks again. It must not throw. */
export type Waiter = (entry?: Entry) => void;

class Lease extends PendingLoad {
  readonly token = randomUUID();
  readonly waiters = new Set<Waiter>();
  timer?: NodeJS.Timeout;

  constructor(
    readonly cache: Cache,
    readonly key: string,
    private readonly onSuperseded: (lease: Lease) => void,
  ) {
    super();
  }

  override supersede(): void {
    super.supersede();
    // Not in the middle of the write that overtook it.
    queueMicrotask(() => this.onSuperseded(this));
  }
}

/** Lets one caller compute a missing value while the others wait for it. */
export class Leases {
  private readonly open = new Set<Lease>();
  private waiting = 0;

  /** A token, or undefined if somebody holds the lease. */
  take(cache: Cache, key: string, seconds: number): string | undefined {
    if (cache.pendingLoads.get(key) !== undefined) return undefined;
    if (this.open.size >= MAX_LEASES) throw new Problem('busy', `${MAX_LEASES} leases are open, which is the limit.`);
    const lease = new Lease(cache, key, (superseded) => this.end(superseded));
    this.endIn(lease, seconds);
    cache.pendingLoads.open(key, lease);
    this.open.add(lease);
    return lease.token;
  }

  /** Joins the line behind the holder. Returns a function that leaves it. */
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

  /** The holder's write. Those who wait get the value even if the policy declines it. */
  fill(
    cache: Cache | undefined,
    key: string,
    token: string,
    value: Entry['value'],
    options: WriteOptions,
  ): WriteOutcome {
    const lease = this.held(cache, key, token);
    if (!lease.cache.pendingLoads.mayStore(lease, options.tags)) {
      this.end(lease);
      throw leaseLost();
    }
    const outcome = lease.cache.put(key, value, options);
    const slot = wasStored(outcome) ? lease.cache.peek(key) : NONE;
    if (slot !== NONE) this.end(lease, entryAt(lease.cache, slot, value));
    else this.end(lease, outcome === 'admission' ? { value, attributes: options } : undefined);
    return outcome;
  }

  /** Gives the holder this long from now. */
  renew(cache: Cache | undefined, key: string, token: string, seconds: number): void {
    this.endIn(this.held(cache, key, token), seconds);
  }

  giveUp(cache: Cache | undefined, key: string, token: string): void {
    this.end(this.held(cache, key, token));
  }

  endAll(): void {
    for (const lease of [...this.open]) this.end(lease);
  }

  private endIn(lease: Lease, seconds: number): void {
    clearTimeout(lease.timer);
    lease.timer = setTimeout(() => this.end(lease), seconds * 1000).unref();
  }

  private held(cache: Cache | undefined, key: string, token: string): Lease {
    const pending = cache?.pendingLoads.get(key);
    if (pending instanceof Lease && pending.token === token) return pending;
    throw leaseLost();
  }

  private end(lease: Lease, entry?: Entry): void {
    if (!this.open.delete(lease)) return;
    clearTimeout(lease.timer);
    lease.cache.pendingLoads.close(lease.key, lease);
    const waiters = [...lease.waiters];
    lease.waiters.clear();
    this.waiting -= waiters.length;
    for (const waiter of waiters) waiter(entry);
  }
}

function leaseLost(): Problem {
  return new Problem(
    'lease_lost',
    'The lease has lapsed, or the key was written, deleted or invalidated since. Nothing was stored.',
  );
}
