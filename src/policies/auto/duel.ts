import { HashIndex } from '../../store/hash-index.js';
import type { Meter } from '../../store/memory.js';
import { NONE } from '../../store/memory.js';
import type { PolicyHost } from '../policy.js';
import { LruShadow } from './lru-shadow.js';
import type { Rule, Shared } from './residents.js';
import { Residents } from './residents.js';
import { SIZES } from './traits.js';

/** The lead, in standard errors, at which each rule takes over. The loop rule is the exception, and has more to prove. */
const LEAD_TO_WIN = { learned: 1, loop: 2 };
/** A result fades over this many requests for each entry. */
const MEMORY = 50;
const SEEDED_PER_REQUEST = 256;

/** A cache of hashes under one rule. */
class Contender {
  readonly residents: Residents;
  private readonly keys: HashIndex;

  constructor(
    meter: Meter,
    private readonly shared: Shared,
    private readonly rule: Rule,
  ) {
    this.keys = new HashIndex(meter);
    this.residents = new Residents(meter, this.keys, shared);
  }

  /** Returns whether it hit. */
  read(hash: number): boolean {
    const slot = this.keys.first(hash);
    if (slot === NONE) this.residents.missed(hash);
    else this.residents.read(slot);
    return slot !== NONE;
  }

  /** Makes the key young again, if it is here. */
  rewrite(hash: number, sizeCode: number): void {
    const slot = this.keys.first(hash);
    if (slot === NONE) return;
    const traits = this.residents.traitsOf(slot);
    this.residents.remove(slot, false);
    this.residents.put(slot, traits, sizeCode, 0);
  }

  /** Adds the key, if it is not here. */
  fill(hash: number, sizeCode: number, capacity: number, worth: Float32Array): void {
    const { residents } = this;
    const { bySize } = this.shared;
    const left = capacity - (bySize ? SIZES[sizeCode] : 1);
    if (left < 0 || this.keys.first(hash) !== NONE) return;
    residents.arrive(hash, sizeCode);
    let free = NONE;
    while (residents.size > 0 && (bySize ? residents.bytes : residents.size) > left) {
      if (free !== NONE) this.closeGap(free);
      free = residents.choose(this.rule, worth);
      this.vacate(free);
    }
    residents.settle(this.place(hash, free));
  }

  copy(hash: number, from: Residents, slot: number): void {
    if (this.keys.first(hash) === NONE)
      this.residents.put(this.place(hash), from.traitsOf(slot), from.sizeCodeOf(slot), from.ageOf(slot));
  }

  delete(hash: number): void {
    const slot = this.keys.first(hash);
    if (slot === NONE) return;
    this.vacate(slot);
    this.closeGap(slot);
  }

  free(): void {
    this.residents.free();
    this.keys.resize(0);
  }

  private place(hash: number, free = NONE): number {
    const slot = free === NONE ? this.residents.limit : free;
    if (free === NONE) this.resize(slot + 1);
    this.keys.add(slot, hash);
    return slot;
  }

  private vacate(slot: number): void {
    this.residents.remove(slot, true);
    this.keys.remove(slot);
  }

  private closeGap(slot: number): void {
    const last = this.residents.limit - 1;
    if (slot !== last) {
      this.keys.move(last, slot);
      this.residents.move(last, slot);
    }
    this.resize(last);
  }

  private resize(slots: number): void {
    this.keys.resize(slots);
    this.residents.resize(slots);
  }
}

/** How the two rules have done. */
export interface Score {
  /** This is the learned rule's hits minus the loop rule's. It fades with time, as its variance does. */
  lead: number;
  variance: number;
  rule: Rule;
}

/** Runs each rule and LRU in a shadow of the cache, on one key in `oneIn`, and keeps the score. */
export class Duel {
  readonly lru: LruShadow;
  private readonly contenders: Contender[];
  private readonly threshold: number;
  /** The shadows start as copies of the cache, made a part at a time. */
  private seeded = 0;

  constructor(
    meter: Meter,
    private readonly shared: Shared,
    private readonly score: Score,
    private readonly worth: Float32Array,
    readonly oneIn: number,
  ) {
    this.contenders = [new Contender(meter, shared, 'learned'), new Contender(meter, shared, 'loop')];
    this.lru = new LruShadow(meter, shared);
    this.threshold = 2 ** 30 / oneIn;
  }

  seed(cache: Residents, keys: PolicyHost['keys']): void {
    if (this.seeded === Infinity) return;
    for (const end = Math.min(cache.limit, this.seeded + SEEDED_PER_REQUEST); this.seeded < end; this.seeded++) {
      const hash = keys.hashOf(this.seeded);
      if (cache.has(this.seeded) && this.isSampled(hash))
        for (const contender of this.contenders) contender.copy(hash, cache, this.seeded);
    }
    if (this.seeded >= cache.limit) this.seeded = Infinity;
  }

  /** Only these keys are read, rewritten and filled here. */
  isSampled(hash: number): boolean {
    return Math.imul(hash, 0x9e3779b1) >>> 2 < this.threshold;
  }

  rewrite(hash: number, sizeCode: number): void {
    for (const contender of this.contenders) contender.rewrite(hash, sizeCode);
  }

  /** `capacity` is the cache's own, in entries or in bytes. */
  fill(hash: number, sizeCode: number, capacity: number): void {
    for (const contender of this.contenders) contender.fill(hash, sizeCode, capacity / this.oneIn, this.worth);
    this.lru.use(hash, sizeCode, capacity / this.oneIn);
  }

  /** Scores a read. Returns 1 if LRU hit and the rule in charge missed, -1 for the reverse, and otherwise 0. */
  read(hash: number): number {
    const { score, oneIn, contenders } = this;
    const learned = Number(contenders[0].read(hash));
    const loop = Number(contenders[1].read(hash));
    const won = learned - loop;
    const fade = 1 - Math.min(0.5, oneIn / (MEMORY * this.shared.entries));
    score.lead = score.lead * fade + won;
    score.variance = score.variance * fade * fade + won * won;
    const leader = score.lead > 0 ? 'learned' : 'loop';
    if (score.lead ** 2 > LEAD_TO_WIN[leader] ** 2 * score.variance) score.rule = leader;
    return Number(this.lru.has(hash)) - (score.rule === 'learned' ? learned : loop);
  }

  delete(hash: number): void {
    if (!this.isSampled(hash)) return;
    for (const contender of this.contenders) contender.delete(hash);
    this.lru.delete(hash);
  }

  free(): void {
    for (const contender of this.contenders) contender.free();
    this.lru.free();
  }
}
