import { HashIndex } from '../store/hash-index.js';
import { Heap } from '../store/heap.js';
import { Lists } from '../store/lists.js';
import { type Ints, intsColumn, NONE } from '../store/memory.js';
import { mix, randomSeed } from '../support/random.js';
import { type Occupancy, Policy, type PolicyHost } from './policy.js';

export const REPORTED_PRIORITIES = 32;

/**
 * The lowest priority goes first, and within it the least recently used (LucaPaterlini/priority-expiry-cache).
 * Expired entries go before both, which the cache sees to for every policy.
 *
 * Each priority in use is a group: a recency list, found through a hash index and ranked in a heap.
 */
export class PriorityExpiry extends Policy {
  private readonly priorities: Ints;
  private readonly lists: Lists;
  private readonly groups: HashIndex;
  private readonly ranking: Heap;
  private readonly secret = randomSeed();
  // The last group is cached, since most caches use only one priority.
  private recentPriority = 0;
  private recentGroup = NONE;

  constructor({ meter }: PolicyHost) {
    super();
    this.priorities = intsColumn(meter);
    this.lists = new Lists(meter, 0);
    this.groups = new HashIndex(meter);
    this.ranking = new Heap(meter);
  }

  resize(slots: number): void {
    this.priorities.resize(slots);
    this.lists.resize(slots);
  }

  move(from: number, to: number): void {
    this.lists.move(this.groupAt(from), from, to);
    this.priorities.data[to] = this.priorities.data[from];
  }

  insert(slot: number, priority: number): void {
    this.priorities.data[slot] = priority;
    const group = this.groupAt(slot);
    this.lists.append(group === NONE ? this.openGroup(priority) : group, slot);
  }

  hit(slot: number): void {
    this.lists.makeNewest(this.groupAt(slot), slot);
  }

  remove(slot: number): void {
    const group = this.groupAt(slot);
    this.lists.remove(group, slot);
    if (this.lists.lengthOf(group) === 0) this.closeGroup(group);
  }

  victim(): number {
    return this.ranking.size === 0 ? NONE : this.lists.oldest(this.ranking.first);
  }

  override stateOf(slot: number): number {
    return this.priorities.data[slot] >>> 0;
  }

  override priorityOf(slot: number): number {
    return this.stateOf(slot);
  }

  override restore(slot: number, priority: number): void {
    this.insert(slot, priority);
  }

  forEach(visit: (slot: number) => void): void {
    const ranks = Uint32Array.from({ length: this.ranking.size }, (_, group) => this.ranking.rankOf(group));
    for (const priority of ranks.sort()) this.lists.forEach(this.groups.first(this.hashOf(priority)), visit);
  }

  occupancy(): Occupancy {
    const priorities = this.ranking
      .lowest(REPORTED_PRIORITIES)
      .map((group) => ({ priority: this.ranking.rankOf(group), entries: this.lists.lengthOf(group) }));
    return { priorities, distinctPriorities: this.ranking.size };
  }

  free(): void {
    this.resize(0);
    this.resizeGroups(0);
  }

  /** The hash is one to one, so equal hashes mean equal priorities. */
  private hashOf(priority: number): number {
    return mix(priority ^ this.secret);
  }

  private groupAt(slot: number): number {
    const priority = this.priorities.data[slot];
    if (priority !== this.recentPriority || this.recentGroup === NONE) {
      this.recentPriority = priority;
      this.recentGroup = this.groups.first(this.hashOf(priority));
    }
    return this.recentGroup;
  }

  private openGroup(priority: number): number {
    const group = this.groups.size;
    this.resizeGroups(group + 1);
    this.groups.add(group, this.hashOf(priority));
    this.ranking.add(group, priority);
    return group;
  }

  private closeGroup(group: number): void {
    this.groups.remove(group);
    this.ranking.remove(group);
    const last = this.groups.size;
    if (group !== last) {
      this.groups.move(last, group);
      this.ranking.move(last, group);
      this.lists.renumberList(last, group);
    }
    this.resizeGroups(last);
    this.recentGroup = NONE;
  }

  private resizeGroups(groups: number): void {
    this.groups.resize(groups);
    this.ranking.resize(groups);
    this.lists.resizeLists(groups);
  }
}
