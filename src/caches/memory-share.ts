import type { Budget, Tenant } from './budget.js';

/** One share of maxMemory, which a cache and its negative cache use together. */
export class MemoryShare implements Tenant {
  private readonly caches: Tenant[] = [];

  constructor(private readonly budget: Budget) {}

  get heldBytes(): number {
    return this.caches.reduce((total, cache) => total + cache.heldBytes, 0);
  }

  get evictable(): number {
    return this.caches.reduce((total, cache) => total + cache.evictable, 0);
  }

  get nextExpiry(): number {
    return this.caches.reduce((first, cache) => Math.min(first, cache.nextExpiry), Infinity);
  }

  add(cache: Tenant): void {
    if (this.caches.push(cache) === 1) this.budget.join(this);
  }

  remove(cache: Tenant): void {
    this.caches.splice(this.caches.indexOf(cache), 1);
    if (this.caches.length === 0) this.budget.leave(this);
  }

  hasExpired(): boolean {
    return this.caches.some((cache) => cache.hasExpired());
  }

  /** Evicts an expired entry if there is one, and otherwise from the larger cache. */
  evictOne(cause: 'memory'): boolean {
    const [own, negative] = this.caches;
    if (negative === undefined || own.hasExpired()) return own.evictOne(cause);
    const [first, second] =
      negative.hasExpired() || negative.heldBytes > own.heldBytes ? [negative, own] : [own, negative];
    return first.evictOne(cause) || second.evictOne(cause);
  }
}
