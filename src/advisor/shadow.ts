import { defaultPolicySettings, type PolicyName } from '../policies/catalog.js';
import { Ordering } from '../policies/ordering.js';
import type { PolicySettings, RemovalCause } from '../policies/policy.js';
import { HashIndex } from '../store/hash-index.js';
import { type Meter, NONE } from '../store/memory.js';
import { Slots } from '../store/slots.js';
import { Random } from '../support/random.js';

/** A cache of key hashes with no values, run by the very policies that serve. */
export class Shadow {
  readonly ordering: Ordering;
  private readonly keys: HashIndex;
  private readonly slots: Slots;

  constructor(
    policy: PolicyName,
    private readonly capacity: number,
    meter: Meter,
    seed: number,
    settings: PolicySettings = defaultPolicySettings(capacity),
  ) {
    this.keys = new HashIndex(meter);
    const discard = (slot: number) => this.remove(slot, 'policy');
    this.ordering = new Ordering({ meter, random: new Random(seed), keys: this.keys, discard }, policy, settings);
    this.slots = new Slots(meter, {
      resize: (slots) => {
        this.keys.resize(slots);
        this.ordering.resize(slots);
      },
      move: (from, to) => {
        this.keys.move(from, to);
        this.ordering.move(from, to);
      },
    });
  }

  /** A read, followed on a miss by a write. Says whether it hit. */
  access(hash: number): boolean {
    const slot = this.keys.first(hash);
    if (slot === NONE) this.add(hash);
    else this.ordering.policy.hit(slot);
    return slot !== NONE;
  }

  write(hash: number): void {
    const { policy } = this.ordering;
    const slot = this.keys.first(hash);
    if (slot === NONE) {
      this.add(hash);
    } else {
      const state = policy.detach(slot);
      policy.admit(hash);
      policy.reattach(slot, state, 0);
    }
  }

  delete(hash: number): void {
    const slot = this.keys.first(hash);
    if (slot !== NONE) this.remove(slot, 'deleted');
  }

  free(): void {
    this.ordering.policy.free();
    this.keys.resize(0);
    this.slots.rows.resize(0);
  }

  private add(hash: number): void {
    const { policy } = this.ordering;
    if (!policy.admit(hash)) return;
    if (this.slots.used >= this.capacity) this.remove(policy.victim(), 'policy');
    const slot = this.slots.take();
    this.keys.add(slot, hash);
    policy.insert(slot, 0);
  }

  private remove(slot: number, cause: RemovalCause): void {
    this.ordering.policy.remove(slot, cause);
    this.keys.remove(slot);
    this.slots.free(slot);
  }
}
