import { type Bytes, bytesColumn, type Meter, NONE } from '../store/memory.js';
import type { Shortage } from './policy.js';
import { type Ages, type Occupancy, Policy, type RemovalCause } from './policy.js';

/**
 * Stands in while a live cache changes policy. `step` passes entries to the new policy, the least valued first, so
 * that their order carries over; one that is used in the meantime passes at once.
 */
export class Handover extends Policy {
  /** Each slot has a bit, which is set while the old policy still holds the slot. */
  private readonly waiting: Bytes;

  constructor(
    private readonly from: Policy,
    private readonly to: Policy,
    meter: Meter,
    slots: number,
  ) {
    super();
    this.waiting = bytesColumn(meter);
    this.isSelective = to.isSelective;
    this.resize(slots);
    this.waiting.data.fill(0xff);
  }

  /** Passes one entry on. Returns false once none is left. */
  step(): boolean {
    const slot = this.from.victim();
    if (slot !== NONE) this.pass(slot);
    return slot !== NONE;
  }

  finish(): Policy {
    this.from.free();
    this.waiting.resize(0);
    return this.to;
  }

  resize(slots: number): void {
    this.waiting.resize(Math.ceil(slots / 8));
    this.from.resize(slots);
    this.to.resize(slots);
  }

  move(from: number, to: number): void {
    this.holderOf(from).move(from, to);
    this.setWaiting(to, this.isWaiting(from));
  }

  override admit(hash: number, bytes: number): boolean {
    return this.to.admit(hash, bytes);
  }

  override wouldAdmit(hash: number): boolean {
    return this.to.wouldAdmit(hash);
  }

  override miss(hash: number): void {
    this.to.miss(hash);
  }

  override forget(hash: number): void {
    this.to.forget(hash);
  }

  insert(slot: number, priority: number): void {
    this.setWaiting(slot, false);
    this.to.insert(slot, priority);
  }

  hit(slot: number): void {
    this.pass(slot);
    this.to.hit(slot);
  }

  override detach(slot: number): number {
    this.pass(slot);
    return this.to.detach(slot);
  }

  override reattach(slot: number, state: number, priority: number): void {
    this.setWaiting(slot, false);
    this.to.reattach(slot, state, priority);
  }

  remove(slot: number, cause: RemovalCause): void {
    this.holderOf(slot).remove(slot, cause);
  }

  victim(shortage?: Shortage): number {
    const slot = this.to.victim(shortage);
    return slot === NONE ? this.from.victim() : slot;
  }

  override priorityOf(slot: number): number | undefined {
    return this.holderOf(slot).priorityOf(slot);
  }

  forEach(visit: (slot: number) => void): void {
    this.to.forEach(visit);
    this.from.forEach(visit);
  }

  occupancy(ages: Ages): Occupancy {
    return this.to.occupancy(ages);
  }

  free(): void {
    this.finish().free();
  }

  private isWaiting(slot: number): boolean {
    return (this.waiting.data[slot >>> 3] & (1 << (slot & 7))) !== 0;
  }

  private setWaiting(slot: number, waiting: boolean): void {
    if (waiting !== this.isWaiting(slot)) this.waiting.data[slot >>> 3] ^= 1 << (slot & 7);
  }

  private holderOf(slot: number): Policy {
    return this.isWaiting(slot) ? this.from : this.to;
  }

  private pass(slot: number): void {
    if (!this.isWaiting(slot)) return;
    this.from.remove(slot, 'replaced');
    this.setWaiting(slot, false);
    this.to.adopt(slot);
  }
}
