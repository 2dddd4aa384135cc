import type { Advice } from '../advisor/advisor.js';
import { Advisor } from '../advisor/advisor.js';
import { FIXED_POLICIES, POLICY_NAMES } from '../policies/catalog.js';
import { Problem } from '../support/problem.js';
import { randomSeed } from '../support/random.js';
import type { Budget } from './budget.js';
import type { Cache } from './cache.js';

/**
 * A capacity that is derived from bytes varies with the sizes of values. The advisor is rebuilt only after this much
 * drift, as it then starts from nothing.
 */
const CAPACITY_DRIFT = 1.5;
/** This is how long after an eviction for memory the cache still counts as full. */
const PRESSURE_MS = 600_000;
const MIN_OWN_READS = 1000;

/** Keeps one cache's advisor sized to its capacity, and gives its advice. */
export class AdvisorManager {
  /** This is the maxEntries that the advisor was built under. */
  private sizedFor = 0;
  private memoryEvictions = 0;
  private pressedAt = -Infinity;
  private wasAsked = false;

  constructor(
    private readonly cache: Cache,
    private readonly budget: Budget,
  ) {}

  /**
   * Under `auto`, the first request for advice starts the advisor. Until it has an estimate, the cache's own hit ratio
   * is reported.
   */
  advice(): Advice {
    const { cache } = this;
    this.wasAsked ||= cache.settings.advisor === undefined;
    this.review();
    const advice = cache.advisor?.advice();
    if (advice === undefined)
      throw new Problem('advisor_off', `Turn the advisor on first: PUT /caches/${cache.name} with {"advisor":true}.`);
    const { hits, misses, hitRatio } = cache.counters;
    if (advice.best !== null || cache.settings.policy !== 'auto' || hits + misses < MIN_OWN_READS) return advice;
    const estimates = [{ policy: 'auto' as const, size: this.capacity(), scale: 1, hitRatio }];
    return {
      requests: hits + misses,
      estimates,
      best: 'auto',
      detail: `The other policies are being tried. ${advice.detail}`,
    };
  }

  review(): void {
    const { cache } = this;
    const { advisor, settings } = cache;
    const wanted = settings.advisor ?? this.wasAsked;
    if (advisor === undefined && !wanted) return;
    const capacity = this.capacity();
    const policies = settings.policy === 'auto' ? POLICY_NAMES : FIXED_POLICIES;
    if (wanted && advisor?.policies === policies) {
      const drift = Math.max(capacity / advisor.capacity, advisor.capacity / capacity);
      if (drift <= (settings.maxEntries === this.sizedFor ? CAPACITY_DRIFT : 1)) return;
    }
    advisor?.free();
    this.sizedFor = settings.maxEntries;
    cache.advisor = wanted ? new Advisor(capacity, cache.meter, settings.seed ?? randomSeed(), policies) : undefined;
  }

  /** Returns how many entries fit in the cache, under whichever limit it meets first. */
  private capacity(): number {
    const { store, settings, counters, clock } = this.cache;
    if (counters.removals.memory > this.memoryEvictions) this.pressedAt = clock.wall();
    this.memoryEvictions = counters.removals.memory;
    if (store.size === 0)
      return (settings.maxEntries === this.sizedFor && this.cache.advisor?.capacity) || settings.maxEntries;
    const spare = Math.max(0, this.budget.target - this.budget.meter.bytes);
    const pressed = clock.wall() - this.pressedAt < PRESSURE_MS;
    const growth = Math.min(settings.maxBytes / this.cache.storage.bytes, pressed ? 1 + spare / store.bytes : Infinity);
    return Math.max(1, Math.min(settings.maxEntries, Math.floor(growth * store.size)));
  }
}
