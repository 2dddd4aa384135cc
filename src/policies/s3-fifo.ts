import { Lists } from '../store/lists.js';
import { type Bytes, bytesColumn, NONE } from '../store/memory.js';
import { Ghosts } from './ghosts.js';
import { isForRoom, type Occupancy, Policy, type PolicyHost, type RemovalCause } from './policy.js';

const SMALL = 0;
const MAIN = 1;
// An entry's state is its queue, shifted above its hits.
const QUEUE_SHIFT = 2;
const STATE_MASK = 7;
const MAX_HITS = 3;
const HITS_TO_ENTER_MAIN = 2;
const SMALL_SHARE = 0.1;
const GHOST_SHARE = 0.9;
/** A cache in which every entry has hits would otherwise go round up to three times for one eviction. */
const MAX_STEPS = 16_384;

/**
 * S3-FIFO (Yang et al., "FIFO queues are all you need for cache eviction", SOSP 2023). The queues' shares are
 * taken of the entries held, so they are right whichever limit the cache meets.
 */
export class S3Fifo extends Policy {
  private readonly lists: Lists;
  private readonly states: Bytes;
  private readonly ghosts: Ghosts;

  constructor(private readonly host: PolicyHost) {
    super();
    this.lists = new Lists(host.meter, 2);
    this.states = bytesColumn(host.meter);
    this.ghosts = new Ghosts(host.meter);
  }

  resize(slots: number): void {
    this.lists.resize(slots);
    this.states.resize(slots);
  }

  move(from: number, to: number): void {
    this.lists.move(this.states.data[from] >> QUEUE_SHIFT, from, to);
    this.states.data[to] = this.states.data[from];
  }

  insert(slot: number): void {
    this.restore(slot, (this.ghosts.take(this.host.keys.hashOf(slot)) ? MAIN : SMALL) << QUEUE_SHIFT);
  }

  hit(slot: number): void {
    const states = this.states.data;
    if ((states[slot] & MAX_HITS) < MAX_HITS) states[slot]++;
  }

  override reattach(slot: number, state: number): void {
    this.restore(slot, state);
    this.hit(slot);
  }

  override restore(slot: number, state: number): void {
    this.states.data[slot] = state & STATE_MASK;
    this.lists.append((state & STATE_MASK) >> QUEUE_SHIFT, slot);
  }

  override adopt(slot: number): void {
    this.restore(slot, MAIN << QUEUE_SHIFT);
  }

  remove(slot: number, cause: RemovalCause): void {
    const queue = this.states.data[slot] >> QUEUE_SHIFT;
    const ghostLimit = Math.floor(this.entries * GHOST_SHARE);
    this.lists.remove(queue, slot);
    if (queue === SMALL && isForRoom(cause)) this.ghosts.add(this.host.keys.hashOf(slot));
    for (let i = 0; i < 2 && this.ghosts.size > ghostLimit; i++) this.ghosts.dropOldest();
  }

  victim(): number {
    const { lists } = this;
    const smallLimit = Math.max(1, Math.floor(this.entries * SMALL_SHARE));
    for (let steps = 0; ; steps++) {
      const queue = lists.lengthOf(SMALL) >= smallLimit || lists.lengthOf(MAIN) === 0 ? SMALL : MAIN;
      const slot = lists.oldest(queue);
      if (slot === NONE || steps === MAX_STEPS) return slot;
      const hits = this.states.data[slot] & MAX_HITS;
      if (hits < (queue === SMALL ? HITS_TO_ENTER_MAIN : 1)) return slot;
      lists.remove(queue, slot);
      this.restore(slot, (MAIN << QUEUE_SHIFT) | (queue === SMALL ? 0 : hits - 1));
    }
  }

  override stateOf(slot: number): number {
    return this.states.data[slot];
  }

  forEach(visit: (slot: number) => void): void {
    this.lists.forEach(SMALL, visit);
    this.lists.forEach(MAIN, visit);
  }

  override history(): Uint8Array {
    return new Uint8Array(this.ghosts.hashes().buffer);
  }

  override recall(part: Uint8Array): void {
    for (const hash of new Int32Array(Uint8Array.from(part).buffer)) this.ghosts.add(hash);
  }

  occupancy(): Occupancy {
    const queues = [
      { queue: 'small', entries: this.lists.lengthOf(SMALL) },
      { queue: 'main', entries: this.lists.lengthOf(MAIN) },
      { queue: 'ghost', entries: this.ghosts.size },
    ];
    return { queues };
  }

  free(): void {
    this.resize(0);
    this.lists.free();
    this.ghosts.free();
  }

  private get entries(): number {
    return this.lists.lengthOf(SMALL) + this.lists.lengthOf(MAIN);
  }
}
