import { Lists } from '../store/lists.js';
import { NONE } from '../store/memory.js';
import { type Ages, type Occupancy, Policy, type PolicyHost, type PolicySettings } from './policy.js';

const QUEUE = 0;

/**
 * The oldest write goes first (emersonary/heapedcache). The original keeps a min-heap on a write counter. That
 * counter only rises, so a queue gives the same order in constant time and 8 bytes an entry.
 */
export class Heaped extends Policy {
  private readonly lists: Lists;

  constructor(host: PolicyHost, settings: PolicySettings) {
    super();
    this.lists = new Lists(host.meter, 1);
    this.readIsUse = settings.refreshOnRead;
  }

  override tune(settings: PolicySettings): void {
    this.readIsUse = settings.refreshOnRead;
  }

  resize(slots: number): void {
    this.lists.resize(slots);
  }

  move(from: number, to: number): void {
    this.lists.move(QUEUE, from, to);
  }

  insert(slot: number): void {
    this.lists.append(QUEUE, slot);
  }

  hit(slot: number): void {
    if (this.readIsUse) this.lists.makeNewest(QUEUE, slot);
  }

  remove(slot: number): void {
    this.lists.remove(QUEUE, slot);
  }

  victim(): number {
    return this.lists.oldest(QUEUE);
  }

  forEach(visit: (slot: number) => void): void {
    this.lists.forEach(QUEUE, visit);
  }

  occupancy(ages: Ages): Occupancy {
    const next = this.victim();
    const ageDecilesSeconds = ages.deciles();
    // With refreshOnRead the next to go need not be the oldest, and the sample may know an older one.
    const oldestAgeSeconds = next === NONE ? 0 : Math.max(ages.secondsOf(next), ...ageDecilesSeconds);
    return { oldestAgeSeconds, ageDecilesSeconds };
  }

  free(): void {
    this.lists.free();
  }
}
