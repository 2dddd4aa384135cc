import { type Bytes, bytesColumn, type Meter, NONE } from '../store/memory.js';
import { type Ages, type Occupancy, Policy, type RemovalCause } from './policy.js';

/**
 * Stands in while a live cache changes policy. `step` passes entries to the new policy, the least valued first, so
 * that their order carries over; one that is used in the meantime passes at once.
 */
export class Handover extends Policy {
  /** 1 for a slot that the old policy still holds. */
  private readonly waiting: Bytes;

  constructor(
    private readonly from: Policy,
    private readonly to: Policy,
    meter: Meter,
    slots: number,
  ) {
    super();
    this.waiting = bytesColumn(meter);
    this.resize(slots);
    this.waiting.data.fill(1);
  }

  /** False once no entry is left to pass. */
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
    this.waiting.resize(slots);
    this.from.resize(slots);
    this.to.resize(slots);
  }

  move(from: number, to: number): void {
    this.holderOf(from).move(from, to);
    this.waiting.data[to] = this.waiting.data[from];
  }

  override admit(hash: number): boolean {
    return this.to.admit(hash);
  }

  override forget(hash: number): void {
    this.to.forget(hash);
  }

  insert(slot: number, priority: number): void {
    this.waiting.data[slot] = 0;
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
    this.to.reattach(slot, state, priority);
  }

  remove(slot: number, cause: RemovalCause): void {
    this.holderOf(slot).remove(slot, cause);
  }

  victim(): number {
    const slot = this.to.victim();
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

  private holderOf(slot: number): Policy {
    return this.waiting.data[slot] === 1 ? this.from : this.to;
  }

  private pass(slot: number): void {
    if (this.waiting.data[slot] === 0) return;
    this.from.remove(slot, 'replaced');
    this.waiting.data[slot] = 0;
    this.to.adopt(slot);
  }
}
