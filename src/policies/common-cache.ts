import { Buckets } from '../store/buckets.js';
import { NONE } from '../store/memory.js';
import { type Levels, type Occupancy, Policy, type PolicyHost, type PolicySettings } from './policy.js';
import { Promotions } from './promotions.js';

/**
 * A pyramid whose level `l` holds at most `base^l` entries (tage64/common-cache). Use lifts an entry one level,
 * and pushes random entries down on the way.
 */
export class CommonCache extends Policy {
  private readonly pyramid: Buckets;
  private readonly capacities: number[];
  private readonly promotions: Promotions;
  private shrink: boolean;

  constructor(
    private readonly host: PolicyHost,
    settings: PolicySettings,
  ) {
    super();
    this.pyramid = new Buckets(host.meter);
    this.promotions = new Promotions(host.meter);
    this.capacities = Array.from({ length: 64 }, (_, level) => Math.min(settings.base ** level, Number.MAX_VALUE));
    this.shrink = settings.shrink;
  }

  override tune(settings: PolicySettings): void {
    this.shrink = settings.shrink;
  }

  resize(slots: number): void {
    this.pyramid.resize(slots);
  }

  move(from: number, to: number): void {
    this.pyramid.move(from, to);
  }

  insert(slot: number): void {
    this.place(slot, Math.max(0, this.pyramid.count - 2), false);
  }

  hit(slot: number): void {
    this.place(slot, Math.max(0, this.detach(slot) - 1), this.shrink);
  }

  override reattach(slot: number, level: number): void {
    // The evictions for this write may have emptied the levels around the old place.
    this.place(slot, Math.max(0, Math.min(level - 1, this.pyramid.count)), false);
  }

  override restore(slot: number, level: number): void {
    this.pyramid.add(Math.min(level, this.capacities.length - 1), slot);
  }

  remove(slot: number): void {
    this.pyramid.remove(slot);
  }

  victim(): number {
    return this.pyramid.count === 0 ? NONE : this.pyramid.draw(this.pyramid.count - 1, this.host.random);
  }

  override stateOf(slot: number): number {
    return this.pyramid.bucketOf(slot);
  }

  forEach(visit: (slot: number) => void): void {
    for (let level = this.pyramid.count - 1; level >= 0; level--)
      for (const slot of this.pyramid.idsIn(level)) visit(slot);
  }

  override levels(): Levels {
    return {
      count: this.pyramid.count,
      promotions: this.promotions,
      levelOf: (slot) => this.pyramid.bucketOf(slot),
      slotsOn: (level) => this.pyramid.idsIn(level),
    };
  }

  occupancy(): Occupancy {
    const levels = this.capacities
      .slice(0, this.pyramid.count)
      .map((capacity, level) => ({ level, entries: this.pyramid.sizeOf(level), capacity }));
    return { levels };
  }

  free(): void {
    this.pyramid.free();
    this.promotions.free();
  }

  /**
   * The rule draws once on each level from the lowest up, and moves the drawn entry down. The draws are
   * independent, so going from the top gives the same result, and each arrival can take the drawn entry's place.
   */
  private place(slot: number, target: number, discardFallen: boolean): void {
    const { pyramid } = this;
    this.promotions.note(this.host.keys.hashOf(slot));
    const levels = pyramid.count;
    let arriving = slot;
    let level = target;
    for (; level < levels; level++) {
      const drawn = this.host.random.below(this.capacities[level]);
      const leaving = drawn < pyramid.sizeOf(level) ? pyramid.at(level, drawn) : NONE;
      if (leaving === NONE) {
        if (arriving !== NONE) pyramid.add(level, arriving);
      } else if (arriving === NONE) {
        pyramid.remove(leaving);
      } else {
        pyramid.put(level, drawn, arriving);
      }
      arriving = leaving;
    }
    if (arriving === NONE) return;
    pyramid.add(level, arriving);
    if (discardFallen && arriving !== slot) this.host.discard(arriving);
  }
}
