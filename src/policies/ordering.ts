import { Meter, withSlack } from '../store/memory.js';
import type { SlotFollower } from '../store/slots.js';
import { createPolicy, fixedBytesOf, type PolicyName, shapeOf, slotBytesOf } from './catalog.js';
import { Handover } from './handover.js';
import type { Policy, PolicyHost, PolicySettings } from './policy.js';

/** Holds the policy in charge of a cache's order, and replaces it without losing entries. */
export class Ordering implements SlotFollower {
  policy: Policy;
  shape: string;
  fixedBytes: number;
  private slots = 0;
  /** Counts the tables of the policy in charge. */
  private meter: Meter;

  constructor(
    private readonly host: PolicyHost,
    public name: PolicyName,
    settings: PolicySettings,
  ) {
    this.meter = new Meter(host.meter);
    this.policy = createPolicy(name, { ...host, meter: this.meter }, settings);
    this.shape = shapeOf(name, settings);
    this.fixedBytes = fixedBytesOf(name, settings);
  }

  get changing(): boolean {
    return this.policy instanceof Handover;
  }

  /** Estimates how much more memory the new policy needs. The old tables count only if they are over `maxUncounted`. */
  bytesToChange(name: PolicyName, settings: PolicySettings, maxUncounted: number): number {
    if (shapeOf(name, settings) === this.shape) return 0;
    const needed = fixedBytesOf(name, settings) + withSlack(this.slots * slotBytesOf(name, settings));
    return this.meter.bytes <= maxUncounted ? needed - this.meter.bytes : needed + withSlack(this.slots >>> 3);
  }

  /** Starts a change, which `step` carries out. */
  change(name: PolicyName, settings: PolicySettings, maxUncounted = 0): void {
    while (this.step());
    if (shapeOf(name, settings) === this.shape) {
      this.policy.tune(settings);
      return;
    }
    const old = this.meter;
    // The old tables are freed within moments, so no entry is evicted for them.
    if (old.bytes <= maxUncounted) old.detach();
    this.meter = new Meter(this.host.meter);
    const next = createPolicy(name, { ...this.host, meter: this.meter }, settings);
    this.policy = new Handover(this.policy, next, old, this.slots);
    this.name = name;
    this.shape = shapeOf(name, settings);
    this.fixedBytes = fixedBytesOf(name, settings);
  }

  /** Passes one entry to the new policy. Returns false once no change is under way. */
  step(): boolean {
    if (!(this.policy instanceof Handover)) return false;
    if (this.policy.step()) return true;
    this.policy = this.policy.finish();
    return false;
  }

  resize(slots: number): void {
    this.slots = slots;
    this.policy.resize(slots);
  }

  move(from: number, to: number): void {
    this.policy.move(from, to);
  }
}
