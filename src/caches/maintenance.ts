import { inSlices, type Work } from '../support/slices.js';
import { repeat } from './eviction.js';
import type { Registry } from './registry.js';

const INTERVAL_MS = 50;
const CACHES_PER_YIELD = 64;

/** Runs one round of background work. It removes expired entries, sizes the advisors, and enforces maxMemory. */
export function* runMaintenance(registry: Registry): Work {
  let visited = 0;
  for (const { cache, advisorManager } of registry.members.values()) {
    cache.counters.sample(registry.time.now());
    advisorManager.review();
    // Reads can discard entries, and leave their slots for later.
    cache.store.slots.compact();
    if (cache.ordering.changing || cache.hasExpired() || cache.negativeCache?.hasExpired()) {
      // A disk that is behind waits for the next round, so that it holds up no other cache.
      const reclaimOne = () => cache.reclaimOne() || (cache.negativeCache?.reclaimOne() ?? false);
      yield* repeat(() => cache.isOpen && (cache.ordering.step() || (!cache.storage.backlog && reclaimOne())));
    }
    if (++visited % CACHES_PER_YIELD === 0) yield;
  }
  yield* registry.evictToFit();
}

/** Runs rounds until stopped. It keeps neither the process nor the registry alive. */
export function startMaintenance(registry: Registry): () => Promise<void> {
  const target = new WeakRef(registry);
  let round: Promise<void> | undefined;
  const timer = setInterval(() => {
    const alive = target.deref();
    if (alive === undefined) return clearInterval(timer);
    round ??= inSlices(runMaintenance(alive)).finally(() => {
      round = undefined;
    });
  }, INTERVAL_MS).unref();
  return async () => {
    clearInterval(timer);
    await round;
  };
}
