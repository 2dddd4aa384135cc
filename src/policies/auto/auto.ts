import { withSlack } from '../../store/memory.js';
import type { Occupancy, PolicyHost, RemovalCause, Shortage } from '../policy.js';
import { isForRoom, Policy } from '../policy.js';
import type { Score } from './duel.js';
import { Duel } from './duel.js';
import { GHOST_BYTES, isUnread, MIN_GHOSTS } from './ghost-table.js';
import { Groups, groupOf } from './groups.js';
import { RecentMisses } from './recent-misses.js';
import type { Shared } from './residents.js';
import { DIRECT, Residents } from './residents.js';
import { CELLS, cellOf, REUSE_BYTES, Reuse } from './reuse.js';
import { READ_BANDS, readBandOf, SEEN_ONCE, sizeCodeOf, TRAITS_MASK } from './traits.js';

const SHADOW_ENTRIES = 1000;
const MIN_SHADOW_ENTRIES = 64;
/** This is what one entry of a shadow takes, with its ghosts and slack. */
const SHADOW_ENTRY_BYTES = 72;
const LRU_ENTRY_BYTES = 32;
const MIN_GHOST_TABLE_BYTES = withSlack(MIN_GHOSTS * GHOST_BYTES) + 512;
/** This is what a shadow takes when empty. */
const SHADOW_BYTES = MIN_GHOST_TABLE_BYTES + 4096;
const LEARNING_BYTES = withSlack(REUSE_BYTES) + MIN_GHOST_TABLE_BYTES + 4096;
/** A cache that holds fewer and has never been full has nothing to learn yet. */
const ENTRIES_TO_LEARN = 512;
/** The estimate of LRU's lifetime comes from a sample, so protection lasts this much longer. */
const LIFETIME_MARGIN = 1.05;
/** With less memory to spare than this, a cache keeps no table besides its entries. */
const MIN_SPARE_BYTES = 4096;
/** A cache counts as write-only after this many writes for each entry with no read between. */
const WRITE_ONLY_AFTER = 4;
const MIN_FIT_PERIOD = 64;
/** Once a cache has settled, fits come no more often than this, and so cost a request next to nothing. */
const SETTLED_FIT_PERIOD = 4096;
/** A fit looks at about this many entries, and as many ghosts. */
const CENSUS = 8192;
/** A description looks at about this many ghosts. */
const GHOSTS_SHOWN = 1024;
/** A cache that has learned from this many reads before it is first full need not start on the loop rule. */
const READS_TO_TRUST = 2000;
/** In a saved state, the age is a logarithm of this many bits. */
const AGE_BITS = 24;
/** A history starts with these numbers as doubles, and goes on with the counts and the ghosts. */
const HEAD = [
  'now',
  'requests',
  'lead',
  'variance',
  'isLearned',
  'capacity',
  'bySize',
  'countWords',
  'ghostWords',
] as const;
const HEAD_WORDS = 2 * HEAD.length;

const unread = new Float32Array(CELLS);

/**
 * Learns when keys are read again, and keeps those that earn the most hits for their size. A loop that does not fit
 * teaches that only after a pass has been lost, so a second rule keeps part of one from the start, and two small
 * shadows of the cache show which rule to follow. A third shadow runs LRU, and `Groups` says which entries are kept as
 * long as LRU would keep them. Time is counted in requests. Every write is stored.
 */
export class Auto extends Policy {
  private readonly shared: Shared;
  private readonly residents: Residents;
  private readonly score: Score = { lead: 0, variance: 0, rule: 'loop' };
  private readonly groups: Groups;
  private readonly recentMisses: RecentMisses;
  /** Whether the write under way follows no miss. */
  private isDirect = false;
  private reuse?: Reuse;
  private duel?: Duel;
  private requests = 0;
  private misses = 0;
  private lastReadAt = 0;
  /** The key that the last request missed. The write that fills it is part of that request. */
  private lastMissed = 0;
  private fittedAt = -Infinity;
  /**
   * Whether the last fit was based on any read. Without one, the model would favour the oldest entries, of which it
   * knows least.
   */
  private hasEvidence = false;
  /** This is what the cache held when it was last full, in entries or in bytes. */
  private capacity = 0;
  private rewriting = false;
  private recalledCountWords = 0;

  constructor(private readonly host: PolicyHost) {
    super();
    this.shared = { now: 0, entries: 0, bySize: false, isWriteOnly: false, random: host.random };
    this.residents = new Residents(host.meter, host.keys, this.shared);
    this.groups = this.residents.groups = new Groups(host.meter);
    this.recentMisses = new RecentMisses(host.meter);
  }

  resize(slots: number): void {
    this.residents.resize(slots);
    if (slots > 0) return;
    this.residents.ghosts.free();
    this.groups.free();
    this.recentMisses.fit(0);
  }

  move(from: number, to: number): void {
    this.residents.move(from, to);
  }

  override miss(hash: number): void {
    this.advance();
    this.misses++;
    this.lastMissed = hash;
    this.recentMisses.add(hash);
    this.readInShadows(hash);
    this.residents.missed(hash);
  }

  override admit(hash: number, bytes: number): boolean {
    const sizeCode = sizeCodeOf(bytes);
    const fillsMiss = hash === this.lastMissed;
    this.lastMissed = 0;
    this.isDirect = !this.recentMisses.take(hash) && !fillsMiss;
    if (!this.rewriting) {
      // The tables are allocated here, so that the write evicts for them too.
      if (this.capacity === 0 && this.residents.size % 64 === 63) this.fitTables(this.host.spareBytes());
      if (this.reuse === undefined && this.residents.size >= ENTRIES_TO_LEARN) this.startLearning();
      if (!fillsMiss) this.advance();
      if (this.residents.arrive(hash, sizeCode)) this.isDirect = false;
    }
    const duel = this.duelFor(hash);
    if (!fillsMiss) duel?.rewrite(hash, sizeCode);
    duel?.fill(hash, sizeCode, this.capacity);
    return true;
  }

  insert(slot: number): void {
    const group = this.group;
    this.residents.settle(slot, this.shared.isWriteOnly || this.groups.protects(group, this.isDirect));
    this.labelWritten(slot, group, this.isDirect);
  }

  hit(slot: number): void {
    const hash = this.host.keys.hashOf(slot);
    this.advance();
    this.readInShadows(hash);
    // A shadow that missed would have been filled.
    this.duelFor(hash)?.fill(hash, this.residents.sizeCodeOf(slot), this.capacity);
    this.residents.read(slot);
    if (this.residents.isDirect(slot)) this.groups.noteReadOfDirectWrite(this.residents.groupOf(slot));
  }

  override detach(slot: number): number {
    const state = this.stateOf(slot);
    this.rewriting = true;
    this.reuse?.noteForgotten(state, this.residents.ageOf(slot));
    this.residents.remove(slot, false);
    return state;
  }

  /** A rewrite makes an entry young again, but is no evidence that it is read. */
  override reattach(slot: number, state: number): void {
    this.rewriting = false;
    this.restore(slot, state & TRAITS_MASK);
    this.labelWritten(slot, this.group, this.isDirect || (state & DIRECT) !== 0);
  }

  override stateOf(slot: number): number {
    const age = Math.round(Math.log2(this.residents.ageOf(slot) + 1) * 2 ** (AGE_BITS - 5));
    return (
      ((Math.min(age, 2 ** AGE_BITS - 1) << 8) |
        this.residents.traitsOf(slot) |
        (this.residents.isDirect(slot) ? DIRECT : 0)) >>>
      0
    );
  }

  override restore(slot: number, state: number): void {
    const age = Math.round(2 ** ((state >>> 8) / 2 ** (AGE_BITS - 5))) - 1;
    this.residents.put(slot, state & TRAITS_MASK, sizeCodeOf(this.host.sizeOf(slot)), age);
    this.residents.label(slot, this.group, (state & DIRECT) !== 0);
  }

  /** Each adopted entry is one request younger than the one before, which keeps their order. */
  override adopt(slot: number): void {
    this.advance();
    this.restore(slot, SEEN_ONCE);
    this.residents.label(slot, 0, false);
  }

  /** A key that expires or is deleted is often wanted again, so it too leaves a ghost. */
  remove(slot: number, cause: RemovalCause): void {
    if (!isForRoom(cause)) this.duel?.delete(this.host.keys.hashOf(slot));
    this.residents.remove(slot, this.reuse !== undefined && cause !== 'replaced' && cause !== 'popped');
  }

  victim(shortage?: Shortage): number {
    if (shortage !== undefined && this.residents.size > 0) this.noteFull(shortage === 'bytes');
    this.residents.protectedFor = (this.duel?.lru.lifetime || Infinity) * LIFETIME_MARGIN;
    return this.residents.choose(
      this.reuse === undefined ? 'learned' : this.score.rule,
      this.hasEvidence ? this.reuse?.worth : undefined,
    );
  }

  forEach(visit: (slot: number) => void): void {
    const { residents } = this;
    for (let band = 0; band < READ_BANDS.length; band++) {
      for (let slot = 0; slot < residents.limit; slot++)
        if (residents.has(slot) && readBandOf(residents.traitsOf(slot)) === band) visit(slot);
    }
  }

  override history(): Uint8Array {
    const { shared, score, requests, capacity } = this;
    const { ghosts } = this.residents;
    const counts = this.reuse?.counts ?? new Float32Array(0);
    const flags = { isLearned: Number(score.rule === 'learned'), bySize: Number(shared.bySize) };
    const head = {
      ...shared,
      ...score,
      ...flags,
      requests,
      capacity,
      countWords: counts.length,
      ghostWords: ghosts.limit,
    };
    const parts = [Float64Array.from(HEAD, (name) => head[name]), counts, ghosts.words.subarray(0, ghosts.limit)];
    return Buffer.concat(parts.map((part) => new Uint8Array(part.buffer, part.byteOffset, part.byteLength)));
  }

  /** The shadows are not saved: they start again as copies of the cache. */
  override recall(part: Uint8Array, offset: number): void {
    const view = new DataView(part.buffer, part.byteOffset, part.length);
    const { ghosts } = this.residents;
    if (offset === 0) {
      const head = Object.fromEntries(HEAD.map((name, i) => [name, view.getFloat64(i * 8, true) || 0]));
      Object.assign(this.shared, { now: head.now | 0, bySize: head.bySize === 1 });
      Object.assign(this.score, {
        lead: head.lead,
        variance: head.variance,
        rule: head.isLearned ? 'learned' : 'loop',
      });
      this.requests = this.lastReadAt = Math.max(0, head.requests);
      this.capacity = head.capacity;
      this.recalledCountWords = head.countWords;
      if (head.countWords > 0) this.startLearning();
      // Under a smaller limit, the saved ghosts would crowd out the entries.
      if (head.ghostWords * 4 <= this.host.spareBytes()) ghosts.reset(head.ghostWords);
    }
    for (let at = offset === 0 ? HEAD_WORDS * 4 : 0; at < part.length; at += 4) {
      const word = (offset + at) / 4 - HEAD_WORDS;
      if (word >= this.recalledCountWords) ghosts.load(word - this.recalledCountWords, view.getInt32(at, true));
      else if (this.reuse !== undefined) this.reuse.counts[word] = view.getFloat32(at, true);
    }
  }

  occupancy(): Occupancy {
    const { byReads, ghosts } = this.residents;
    const outcomes = this.reuse?.outcomes();
    const step = Math.ceil(ghosts.limit / 2 / GHOSTS_SHOWN) | 1;
    const ghostsByReads = READ_BANDS.map(() => 0);
    for (let at = 0; at < ghosts.limit; at += 2 * step)
      if (isUnread(ghosts.words[at])) ghostsByReads[readBandOf(ghosts.words[at])] += step;
    const entriesByReads = READ_BANDS.map((_, band) => ({
      reads: (READ_BANDS[band - 1] ?? 0) + 1,
      entries: byReads[band],
      readAgain: Math.round(outcomes?.[band].readAgain ?? 0),
      unread: outcomes ? Math.round(outcomes[band].forgotten + ghostsByReads[band] + byReads[band]) : 0,
    }));
    return { rule: this.score.rule, ghosts: ghosts.size, entriesByReads };
  }

  free(): void {
    this.resize(0);
    this.residents.free();
    this.forgetAll();
  }

  /** The group of the key that the request under way is about. */
  private get group(): number {
    return this.host.key === undefined ? 0 : groupOf(this.host.key);
  }

  private labelWritten(slot: number, group: number, isDirect: boolean): void {
    this.residents.label(slot, group, isDirect);
    if (this.isDirect) this.groups.noteDirectWrite(group, this.residents.size);
    this.isDirect = false;
  }

  private readInShadows(hash: number): void {
    this.lastReadAt = this.requests;
    const lruLead = this.duelFor(hash)?.read(hash) ?? 0;
    if (lruLead !== 0) this.groups.noteWinner(this.group, lruLead > 0);
  }

  private fitTables(spareBytes: number): void {
    if (spareBytes >= MIN_SPARE_BYTES) this.groups.allocate();
    this.recentMisses.fit(spareBytes < MIN_SPARE_BYTES ? 0 : Math.min(spareBytes / 32, 16 * this.residents.size));
  }

  private forgetAll(): void {
    this.residents.ghosts.free();
    this.reuse?.free();
    this.duel?.free();
    this.reuse = this.duel = this.residents.model = undefined;
  }

  private get readsLearned(): number {
    return this.reuse?.outcomes().reduce((total, { readAgain }) => total + readAgain, 0) ?? 0;
  }

  /** A loop fills a cache through misses. */
  private get mayBeLoop(): boolean {
    return this.misses * 2 >= this.residents.size && this.readsLearned < READS_TO_TRUST;
  }

  private advance(): void {
    this.requests++;
    this.lastMissed = 0;
    this.shared.now = (this.shared.now + 1) | 0;
    this.shared.entries = this.residents.size;
    this.shared.isWriteOnly =
      this.requests - this.lastReadAt > WRITE_ONLY_AFTER * this.residents.size && this.capacity > 0;
    this.duel?.seed(this.residents, this.host.keys);
  }

  private duelFor(hash: number): Duel | undefined {
    return this.duel?.isSampled(hash) ? this.duel : undefined;
  }

  private startLearning(): void {
    if (this.host.spareBytes() - this.groups.bytes - this.recentMisses.bytes < LEARNING_BYTES) return;
    this.reuse = new Reuse(this.host.meter);
    this.residents.model = this.reuse;
  }

  private noteFull(bySize: boolean): void {
    const { residents, shared } = this;
    const held = bySize ? residents.bytes : residents.size;
    if (this.capacity === 0 && (bySize || !this.mayBeLoop)) this.score.rule = 'learned';
    // Under a limit in bytes, a cache is at its fullest just before the first eviction of a write.
    this.capacity =
      shared.bySize === bySize ? Math.max(held, this.capacity - this.capacity / (8 * residents.size)) : held;
    shared.bySize = bySize;
    const period = Math.max(MIN_FIT_PERIOD, residents.size / 4);
    const elapsed = this.requests - this.fittedAt;
    if (elapsed < Math.max(period, Math.min(SETTLED_FIT_PERIOD, this.requests / 64))) return;
    if (this.reuse === undefined) this.startLearning();
    this.fittedAt = this.requests;
    const spareBytes = this.host.spareBytes();
    this.fitTables(spareBytes);
    this.share(spareBytes - this.groups.bytes - this.recentMisses.bytes);
    this.fit(Math.min(elapsed / period, 16));
  }

  /** Divides the memory that the policy may take between the shadows and the ghosts. */
  private share(spareBytes: number): void {
    const { residents, host, reuse } = this;
    if (reuse === undefined) return;
    const left = spareBytes - LEARNING_BYTES;
    if (left < 0) this.forgetAll();
    const shadowEntries = Math.min(SHADOW_ENTRIES, (left / 2 - SHADOW_BYTES) / SHADOW_ENTRY_BYTES / 2);
    const oneIn = Math.max(1, residents.size / shadowEntries);
    const hasShadows = shadowEntries >= MIN_SHADOW_ENTRIES;
    const drift = this.duel === undefined ? Infinity : oneIn / this.duel.oneIn;
    if (!hasShadows || drift > 2 || drift < 1 / 2) {
      this.duel?.free();
      this.duel = hasShadows
        ? new Duel(host.meter, this.shared, this.score, reuse.worth, Math.floor(oneIn))
        : undefined;
    }
    if (!hasShadows) this.score.rule = 'learned';
    const shadowBytes = hasShadows
      ? 2 * (SHADOW_BYTES + 2 * shadowEntries * SHADOW_ENTRY_BYTES + shadowEntries * LRU_ENTRY_BYTES)
      : 0;
    residents.maxGhosts = MIN_GHOSTS + Math.max(0, left - shadowBytes) / (GHOST_BYTES * 1.25);
  }

  private fit(periods: number): void {
    const { residents } = this;
    const { ghosts } = residents;
    unread.fill(0);
    const entryStep = Math.ceil(residents.limit / CENSUS) || 1;
    for (let slot = this.host.random.below(entryStep); slot < residents.limit; slot += entryStep)
      if (residents.has(slot)) unread[cellOf(residents.traitsOf(slot), residents.ageOf(slot))] += entryStep;
    // An odd step visits every place of a bucket.
    const ghostStep = Math.ceil(ghosts.limit / 2 / CENSUS) | 1;
    for (let at = 2 * this.host.random.below(ghostStep); at < ghosts.limit; at += 2 * ghostStep)
      if (isUnread(ghosts.words[at]))
        unread[cellOf(ghosts.words[at], residents.ageAt(ghosts.words[at + 1]))] += ghostStep;
    this.hasEvidence = this.readsLearned >= 1;
    this.reuse?.fit(unread, Math.min(this.requests, 2 ** 31), periods);
  }
}
