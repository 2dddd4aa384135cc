import { defaultPolicySettings, type PolicyName } from '../policies/catalog.js';
import { Ordering } from '../policies/ordering.js';
import type { PolicySettings, RemovalCause } from '../policies/policy.js';
import { SPARE_SHARE } from '../policies/policy.js';
import { HashIndex } from '../store/hash-index.js';
import type { Floats } from '../store/memory.js';
import { floatsColumn, type Meter, NONE } from '../store/memory.js';
import { Slots } from '../store/slots.js';
import { Random } from '../support/random.js';

/** With `maxBytes`, `maxEntries` only shapes the policy. */
export interface ShadowLimits {
  maxEntries: number;
  maxBytes?: number;
}

/** A cache of key hashes with no values, run by the very policies that serve. */
export class Shadow {
  readonly ordering: Ordering;
  private readonly keys: HashIndex;
  private readonly slots: Slots;

  /** The size of each entry is kept only under a limit in bytes. */
  private readonly sizes?: Floats;
  private bytes = 0;

  constructor(
    policy: PolicyName,
    private readonly limits: ShadowLimits,
    meter: Meter,
    seed: number,
    settings: PolicySettings = defaultPolicySettings(limits.maxEntries),
  ) {
    this.keys = new HashIndex(meter);
    const discard = (slot: number) => this.remove(slot, 'policy');
    this.sizes = limits.maxBytes === undefined ? undefined : floatsColumn(meter);
    const sizeOf = (slot: number) => this.sizes?.data[slot] ?? 1;
    const spareBytes = () => (limits.maxBytes ?? Infinity) * SPARE_SHARE;
    const host = { meter, random: new Random(seed), keys: this.keys, sizeOf, spareBytes, discard };
    this.ordering = new Ordering(host, policy, settings);
    this.slots = new Slots(meter, {
      resize: (slots) => {
        this.keys.resize(slots);
        this.sizes?.resize(slots);
        this.ordering.resize(slots);
      },
      move: (from, to) => {
        this.keys.move(from, to);
        this.sizes?.data.copyWithin(to, from, from + 1);
        this.ordering.move(from, to);
      },
    });
  }

  /** Plays a read, and a write if it misses. Returns whether the read hit. */
  access(hash: number, bytes = 1): boolean {
    const slot = this.keys.first(hash);
    if (slot !== NONE) {
      this.ordering.policy.hit(slot);
      return true;
    }
    this.ordering.policy.miss(hash);
    this.add(hash, bytes);
    return false;
  }

  write(hash: number): void {
    const { policy } = this.ordering;
    const slot = this.keys.first(hash);
    if (slot === NONE) {
      this.add(hash, 1);
    } else {
      const state = policy.detach(slot);
      policy.admit(hash, 1);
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
    this.sizes?.resize(0);
    this.slots.rows.resize(0);
  }

  private add(hash: number, bytes: number): void {
    const { policy } = this.ordering;
    const { maxEntries, maxBytes = Infinity } = this.limits;
    if (bytes > maxBytes || !policy.admit(hash, bytes)) return;
    while (this.bytes + bytes > maxBytes) this.remove(policy.victim('bytes'), 'policy');
    if (this.sizes === undefined && this.slots.used >= maxEntries) this.remove(policy.victim('entries'), 'policy');
    const slot = this.slots.take();
    this.keys.add(slot, hash);
    if (this.sizes !== undefined) {
      this.sizes.data[slot] = bytes;
      this.bytes += bytes;
    }
    policy.insert(slot, 0);
    // Under a limit in bytes the number of entries varies, and a policy that samples slots needs few of them to be
    // empty.
    this.slots.compact();
  }

  private remove(slot: number, cause: RemovalCause): void {
    this.ordering.policy.remove(slot, cause);
    this.bytes -= this.sizes?.data[slot] ?? 0;
    this.keys.remove(slot);
    this.slots.free(slot);
  }
}
