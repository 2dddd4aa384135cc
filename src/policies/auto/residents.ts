import type { Ints, Meter } from '../../store/memory.js';
import { intsColumn, NONE } from '../../store/memory.js';
import type { Random } from '../../support/random.js';
import type { PolicyHost } from '../policy.js';
import { GhostTable, isUnread, WANTED } from './ghost-table.js';
import type { Groups } from './groups.js';
import type { Reuse } from './reuse.js';
import { cellOf } from './reuse.js';
import { afterRead, READ_BANDS, readBandOf, SEEN_ONCE, SIZES, TRAITS_MASK } from './traits.js';
import { Trial } from './trial.js';

const SAMPLES = 24;
/** Sizes are skewed, so it takes more draws to meet the few entries that hold most of the bytes. */
const SAMPLES_BY_SIZE = 40;
/** While nothing is read, only age tells entries apart, and a small sample finds an old one. */
const SAMPLES_BY_AGE = 6;
const CARRIED = 4;
const TRIAL_SHARE = 0.01;
const GHOSTS_PER_ENTRY = 5;
/** Reads within this many requests for each entry are one burst. */
const BURST = 0.25;

// A row is the time of the last read, then the traits, the size's code, the group and three flags.
const LAST_READ = 0;
const METADATA = 1;
const SIZE_SHIFT = 8;
const PRESENT = 1 << 16;
const ON_TRIAL = 1 << 17;
const GROUP_SHIFT = 18;
/** The entry was written with no miss before it. */
export const DIRECT = 1 << 7;
/** When protected entries are more than this share of the cache, a sample has too few others to choose well from. */
const MAX_PROTECTED_SHARE = 0.75;

export type Rule = 'loop' | 'learned';

/** This is what the cache and its shadows have in common. */
export interface Shared {
  /** This counts the requests so far, and wraps at 32 bits. */
  now: number;
  /** Entries in the cache itself. */
  entries: number;
  /** Whether the cache is full by bytes, as opposed to by entries. */
  bySize: boolean;
  /** Whether the cache has been written over several times since its last read. */
  isWriteOnly: boolean;
  readonly random: Random;
}

const best = new Int32Array(CARRIED + 1);
const bestWorth = new Float64Array(CARRIED + 1);

/** The entries of a cache or of a shadow, with their ghosts, and the two rules that choose which goes. */
export class Residents {
  size = 0;
  /** This is the sum of their sizes. */
  bytes = 0;
  /** This is how many are in each band of reads. */
  readonly byReads = new Int32Array(READ_BANDS.length);
  readonly ghosts: GhostTable;
  maxGhosts = Infinity;
  /** The model is told of every read and every forgotten key. Shadows have none. */
  model?: Reuse;
  /** Only the cache's own entries are protected. The shadows show how the rules do without that. */
  groups?: Groups;
  /** For how many requests after its last use an entry is protected. It is Infinity if LRU's lifetime is not known. */
  protectedFor = Infinity;
  private protectedShare = 0;
  private readonly rows: Ints;
  private readonly trial: Trial;
  private readonly carried = new Int32Array(CARRIED + 1).fill(NONE);
  private newest = NONE;
  /** The key that entries are being evicted for. */
  private arriving = { hash: 0, metadata: 0, gap: Infinity, proven: false };

  constructor(
    meter: Meter,
    private readonly keys: PolicyHost['keys'],
    private readonly shared: Shared,
  ) {
    this.rows = intsColumn(meter);
    this.ghosts = new GhostTable(meter, (word, lastRead) => {
      if (isUnread(word)) this.model?.noteForgotten(word, this.ageAt(lastRead));
    });
    this.trial = new Trial(meter, (hash, since) => this.onTrial(hash, since));
  }

  get limit(): number {
    return this.rows.length / 2;
  }

  resize(slots: number): void {
    const known = this.limit;
    this.rows.resize(slots * 2);
    for (let slot = known; slot < slots; slot++) this.rows.data[slot * 2 + METADATA] = 0;
  }

  move(from: number, to: number): void {
    const rows = this.rows.data;
    rows.copyWithin(to * 2, from * 2, from * 2 + 2);
    rows[from * 2 + METADATA] = 0;
    if (this.newest === from) this.newest = to;
  }

  has(slot: number): boolean {
    return slot >= 0 && slot < this.limit && (this.rows.data[slot * 2 + METADATA] & PRESENT) !== 0;
  }

  traitsOf(slot: number): number {
    return this.rows.data[slot * 2 + METADATA] & TRAITS_MASK;
  }

  sizeCodeOf(slot: number): number {
    return (this.rows.data[slot * 2 + METADATA] >> SIZE_SHIFT) & 255;
  }

  groupOf(slot: number): number {
    return this.rows.data[slot * 2 + METADATA] >> GROUP_SHIFT;
  }

  isDirect(slot: number): boolean {
    return (this.rows.data[slot * 2 + METADATA] & DIRECT) !== 0;
  }

  label(slot: number, group: number, isDirect: boolean): void {
    const rows = this.rows.data;
    const others = rows[slot * 2 + METADATA] & ((1 << GROUP_SHIFT) - 1) & ~DIRECT;
    rows[slot * 2 + METADATA] = others | (group << GROUP_SHIFT) | (isDirect ? DIRECT : 0);
  }

  ageOf(slot: number): number {
    return this.ageAt(this.rows.data[slot * 2 + LAST_READ]);
  }

  ageAt(lastRead: number): number {
    return (this.shared.now - lastRead) >>> 0;
  }

  read(slot: number): void {
    if (slot !== this.newest) this.endTrial(slot);
    const rows = this.rows.data;
    const metadata = rows[slot * 2 + METADATA];
    const age = this.ageOf(slot);
    this.model?.noteRead(metadata, age);
    const traits = this.afterRead(metadata, age);
    rows[slot * 2 + METADATA] = (metadata & ~TRAITS_MASK) | traits;
    this.byReads[readBandOf(metadata)]--;
    this.byReads[readBandOf(traits)]++;
    // A key that is read again at once stays on trial, from the time that it came.
    if (slot !== this.newest || (metadata & ON_TRIAL) === 0) rows[slot * 2 + LAST_READ] = this.shared.now;
    this.newest = slot;
  }

  /** A miss is recorded at once, since no write may follow it. A key that is only ever written gains no worth. */
  missed(hash: number): void {
    const at = this.ghosts.find(hash);
    const { words } = this.ghosts;
    if (at === NONE || !isUnread(words[at])) return;
    this.model?.noteRead(words[at], this.ageAt(words[at + 1]));
    words[at] |= WANTED;
  }

  /** This comes before the evictions for a key that is not stored. Returns whether a read has missed its ghost. */
  arrive(hash: number, sizeCode: number): boolean {
    const { ghosts, arriving } = this;
    const at = ghosts.find(hash);
    let traits = SEEN_ONCE;
    arriving.gap = Infinity;
    if (at !== NONE) {
      const word = ghosts.words[at];
      const age = this.ageAt(ghosts.words[at + 1]);
      ghosts.remove(at);
      if (isUnread(word)) {
        this.model?.noteForgotten(word, age);
        traits = word & TRAITS_MASK;
      } else {
        arriving.gap = age;
        traits = this.afterRead(word, age);
      }
    }
    arriving.hash = hash;
    arriving.metadata = traits | (sizeCode << SIZE_SHIFT);
    arriving.proven = false;
    return arriving.gap !== Infinity;
  }

  /** Gives the key that arrived its place. */
  settle(slot: number, skipsTrial = false): void {
    const { hash, metadata, proven } = this.arriving;
    this.arriving.gap = Infinity;
    this.put(slot, metadata & TRAITS_MASK, metadata >> SIZE_SHIFT, 0);
    this.newest = slot;
    if (proven || skipsTrial) return;
    this.rows.data[slot * 2 + METADATA] |= ON_TRIAL;
    const { trial } = this;
    trial.add(hash, this.shared.now);
    // Up to two trials end for each that begins, so that the queue follows a cache that shrinks.
    for (let i = 0; i < 2 && trial.isOver(this.trialLimit + 1); i++) this.endTrial(trial.oldest());
  }

  put(slot: number, traits: number, sizeCode: number, age: number): void {
    this.rows.data[slot * 2 + LAST_READ] = this.shared.now - age;
    this.rows.data[slot * 2 + METADATA] = traits | (sizeCode << SIZE_SHIFT) | PRESENT;
    this.size++;
    this.byReads[readBandOf(traits)]++;
    this.bytes += SIZES[sizeCode];
  }

  remove(slot: number, leavesGhost: boolean): void {
    this.endTrial(slot);
    const rows = this.rows.data;
    this.bytes -= SIZES[this.sizeCodeOf(slot)];
    this.byReads[readBandOf(this.traitsOf(slot))]--;
    const wanted = Math.min(this.maxGhosts, GHOSTS_PER_ENTRY * this.size--);
    if (leavesGhost) this.ghosts.add(this.keys.hashOf(slot), this.traitsOf(slot), rows[slot * 2 + LAST_READ], wanted);
    else this.ghosts.shrinkToward(wanted);
    rows[slot * 2 + METADATA] = 0;
  }

  /**
   * Looks at a few random entries, the runners-up of the last choice, and the newest. The learned rule takes the one
   * that is worth least, or with nothing learned the oldest for its reads.
   * The loop rule (after LIRS: Jiang and Zhang, SIGMETRICS 2002) takes the oldest for a newcomer
   * whose last gap was shorter than that one's age, and for any other the oldest on trial.
   * Both pass over protected entries. If most are protected, the oldest goes, as under LRU.
   */
  choose(rule: Rule, worth: Float32Array | undefined): number {
    if (this.size === 0) return NONE;
    const { arriving, carried, limit } = this;
    const { now, bySize, random } = this.shared;
    const rows = this.rows.data;
    const { groups, protectedFor } = this;
    const takesOldest = this.protectedShare > (protectedFor === Infinity ? 0.002 : MAX_PROTECTED_SHARE);
    const isLoop = rule === 'loop' && !takesOldest;
    let seen = 0;
    let spared = 0;
    let oldest = NONE;
    let oldestAge = -1;
    let found = 0;
    let stalest = 0;
    const samples = this.shared.isWriteOnly ? SAMPLES_BY_AGE : bySize ? SAMPLES_BY_SIZE : SAMPLES;
    carried[CARRIED] = this.newest;
    for (let i = 0; i <= CARRIED + samples; i++) {
      const slot = i <= CARRIED ? carried[i] : Math.floor(((random.int32() >>> 0) / 2 ** 32) * limit);
      const metadata = slot >= 0 && slot < limit ? rows[slot * 2 + METADATA] : 0;
      if ((metadata & PRESENT) === 0 || (isLoop && (metadata & ON_TRIAL) !== 0)) continue;
      const age = (now - rows[slot * 2 + LAST_READ]) >>> 0;
      const isProtected = age < protectedFor && groups?.protects(metadata >> GROUP_SHIFT, (metadata & DIRECT) !== 0);
      if (i > CARRIED) {
        seen++;
        if (isProtected) spared++;
      }
      if (age > oldestAge) {
        oldest = slot;
        oldestAge = age;
      }
      if (isProtected && !takesOldest) continue;
      const size = bySize && !takesOldest ? SIZES[(metadata >> SIZE_SHIFT) & 255] : 1;
      if (age * size > stalest) stalest = age * size;
      // Of two that are worth the same, the older goes.
      let value = -age * size;
      if (!isLoop && !takesOldest)
        value = worth ? (worth[cellOf(metadata, age)] / size) * (1 - age * 1e-12) : value / (1 + readBandOf(metadata));
      if (found > CARRIED && value >= bestWorth[CARRIED]) continue;
      let place = 0;
      while (place < found && best[place] !== slot) place++;
      if (place < found) continue;
      place = Math.min(found, CARRIED);
      found = place + 1;
      for (; place > 0 && bestWorth[place - 1] > value; place--) {
        best[place] = best[place - 1];
        bestWorth[place] = bestWorth[place - 1];
      }
      best[place] = slot;
      bestWorth[place] = value;
    }
    if (seen > 0) this.protectedShare += (spared / seen - this.protectedShare) / 16;
    arriving.proven = stalest > arriving.gap * (bySize ? SIZES[arriving.metadata >> SIZE_SHIFT] : 1);
    const fromTrial = isLoop && (found === 0 || (!arriving.proven && this.trial.size >= this.trialLimit));
    let onTrial = fromTrial ? this.trial.oldest() : NONE;
    if (onTrial !== NONE && groups?.protects(rows[onTrial * 2 + METADATA] >> GROUP_SHIFT, false)) onTrial = NONE;
    const skipped = onTrial === NONE ? 1 : 0;
    for (let i = 0; i < CARRIED; i++) carried[i] = i + skipped < found ? best[i + skipped] : NONE;
    if (onTrial !== NONE) return onTrial;
    if (found > 0) return best[0];
    return oldest === NONE ? this.any() : oldest;
  }

  free(): void {
    this.resize(0);
    this.ghosts.free();
    this.trial.free();
  }

  private get trialLimit(): number {
    return Math.max(1, this.size * TRIAL_SHARE);
  }

  private afterRead(traits: number, gap: number): number {
    return afterRead(traits, gap, this.shared.entries * BURST);
  }

  private endTrial(slot: number): void {
    const rows = this.rows.data;
    if (slot === NONE || (rows[slot * 2 + METADATA] & ON_TRIAL) === 0) return;
    rows[slot * 2 + METADATA] &= ~ON_TRIAL;
    this.trial.size--;
  }

  private onTrial(hash: number, since: number): number {
    const rows = this.rows.data;
    let slot = this.keys.first(hash);
    while (slot !== NONE && !((rows[slot * 2 + METADATA] & ON_TRIAL) !== 0 && rows[slot * 2 + LAST_READ] === since))
      slot = this.keys.next(slot);
    return slot;
  }

  /** Picks any entry. This is needed when most slots belong to another policy, as during a change of policy. */
  private any(): number {
    let slot = this.shared.random.below(this.limit);
    while (!this.has(slot)) slot = slot + 1 < this.limit ? slot + 1 : 0;
    return slot;
  }
}
