import { Advisor } from '../advisor/advisor.js';
import { FIRST_POLICY, Pilot } from '../advisor/pilot.js';
import { defaultPolicySettings, fixedBytesOf, type PolicyName } from '../policies/catalog.js';
import type { PolicySettings } from '../policies/policy.js';
import { randomSeed } from '../support/random.js';
import type { Budget } from './budget.js';
import type { Cache } from './cache.js';

/** Capacity that follows from bytes wavers with the sizes of values, and a new advisor starts from nothing. */
const CAPACITY_DRIFT = 1.5;
/** How long after an eviction for memory the cache still counts as full. */
const PRESSURE_MS = 600_000;
const MAX_FILTER_SHARE = 1 / 8;

/** Keeps one cache's advisor sized to its capacity, and under `auto` follows it. */
export class Steering {
  private pilot?: Pilot;
  /** The maxEntries that the advisor was built under. */
  private sizedFor = 0;
  private memoryEvictions = 0;
  private pressedAt = -Infinity;

  constructor(
    private readonly cache: Cache,
    private readonly budget: Budget,
  ) {}

  /** Keeps the policy in use if it fits, but with the default settings, which are those that the advisor tries. */
  takeOver(name = this.cache.ordering.name): void {
    const settings = defaultPolicySettings(this.capacity());
    this.cache.changePolicy(this.fits(name, settings) ? name : FIRST_POLICY, settings);
  }

  /** Returns the policy that it has started a change to, if any. */
  review(): PolicyName | undefined {
    const { cache } = this;
    this.fitAdvisor();
    if (cache.advisor === undefined || cache.settings.policy !== 'auto') {
      this.pilot = undefined;
      return undefined;
    }
    this.pilot ??= new Pilot(cache.advisor);
    if (!this.pilot.isDue || cache.ordering.changing) return undefined;
    const settings = defaultPolicySettings(cache.advisor.capacity);
    const next = this.pilot.review(cache.ordering.name, (policy) => this.fits(policy, settings));
    if (next !== undefined) cache.changePolicy(next, settings);
    return next;
  }

  private fits(policy: PolicyName, settings: PolicySettings): boolean {
    return fixedBytesOf(policy, settings) <= (this.budget.maxMemory - this.budget.fixedBytes) * MAX_FILTER_SHARE;
  }

  private fitAdvisor(): void {
    const { cache } = this;
    const { advisor, settings } = cache;
    if (advisor === undefined && !settings.advisor) return;
    const capacity = this.capacity();
    if (advisor !== undefined && settings.advisor) {
      const drift = Math.max(capacity / advisor.capacity, advisor.capacity / capacity);
      if (drift <= (settings.maxEntries === this.sizedFor ? CAPACITY_DRIFT : 1)) return;
    }
    advisor?.free();
    this.pilot = undefined;
    this.sizedFor = settings.maxEntries;
    cache.advisor = settings.advisor ? new Advisor(capacity, cache.meter, settings.seed ?? randomSeed()) : undefined;
  }

  /** How many entries the cache has room for, under whichever limit it meets first. */
  private capacity(): number {
    const { store, settings, counters, clock } = this.cache;
    if (counters.removals.memory > this.memoryEvictions) this.pressedAt = clock.wall();
    this.memoryEvictions = counters.removals.memory;
    if (store.size === 0)
      return (settings.maxEntries === this.sizedFor && this.cache.advisor?.capacity) || settings.maxEntries;
    const spare = Math.max(0, this.budget.target - this.budget.meter.bytes);
    const pressed = clock.wall() - this.pressedAt < PRESSURE_MS;
    const bytes = Math.min(settings.maxBytes, pressed ? store.bytes + spare : Infinity);
    return Math.max(1, Math.min(settings.maxEntries, Math.floor((bytes / store.bytes) * store.size)));
  }
}
