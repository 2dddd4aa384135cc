import type { PolicyName } from '../policies/catalog.js';
import type { Meter } from '../store/memory.js';
import { mix } from '../support/random.js';
import { Shadow } from './shadow.js';

const SIZE_FACTORS = [0.5, 1, 2];
/** A shadow of the cache's own size aims at this many entries, or at fewer where the share would pass MAX_SHARE. */
const SHADOW_ENTRIES = 1024;
const MIN_SHADOW_ENTRIES = 200;
const MAX_SHARE = 1 / 16;
/** A sample further off than this is skewed by a hot key that never gets stored, which says nothing of the rest. */
const MAX_CORRECTION = 0.08;
const QUEUE_LENGTH = 256;
const MIN_SAMPLED_READS = 1000;
const MIN_WINDOW_READS = 2 ** 20;
const WINDOW_CAPACITIES = 16;
const WINDOW_PARTS = 16;
const RECENT_MISSES = 1024;
/** This is more than the shadows and queues of one advisor ever take. */
export const ADVISOR_BYTES = 2.5 * 2 ** 20;

enum Event {
  Read,
  Write,
  Delete,
}

export interface Advice {
  /** This is the reads that the estimates cover. */
  requests: number;
  estimates: { policy: PolicyName; size: number; scale: number; hitRatio: number }[];
  best: PolicyName | null;
  detail?: string;
}

export function bestOf(estimates: Advice['estimates']): PolicyName {
  return estimates.filter(({ scale }) => scale === 1).reduce((a, b) => (b.hitRatio >= a.hitRatio ? b : a)).policy;
}

interface Trial {
  policy: PolicyName;
  factor: number;
  shadow: Shadow;
  misses: number;
}

interface Mark {
  reads: number;
  realMisses: number;
  sampledRealMisses: number;
  misses: number[];
}

/**
 * Estimates every policy's hit ratio from a hash-sampled share of the keys, in shadows scaled down by that share
 * (Waldspurger et al., "Cache Modeling and Optimization using Miniature Simulations", ATC 2017).
 *
 * Misses are set against the reads that the sample should have had, not those it had: a few very hot keys, which
 * hardly ever miss, then make no difference whether they fall in the sample or not. The real cache's misses,
 * known both for the sample and for all keys, correct for a sample that misses more or less than its share.
 */
export class Advisor {
  private reads = 0;
  private sampledReads = 0;
  private realMisses = 0;
  private sampledRealMisses = 0;
  private readonly share: number;
  private readonly threshold: number;
  private readonly trials: Trial[];
  /** These are running totals, taken at intervals. The oldest marks the start of the window. */
  private readonly marks: Mark[] = [];
  private readonly readsPerMark: number;
  // Events are queued, then run shadow by shadow, which keeps each shadow in the processor's cache.
  private readonly queuedHashes = new Int32Array(QUEUE_LENGTH);
  private readonly queuedEvents = new Uint8Array(QUEUE_LENGTH);
  private queued = 0;
  /** A shadow fills its own misses, so the write that follows a real miss must not count again. */
  private readonly awaitedFills = new Int32Array(RECENT_MISSES);

  constructor(
    readonly capacity: number,
    meter: Meter,
    private readonly seed: number,
    readonly policies: PolicyName[],
  ) {
    const wanted = Math.max(MIN_SHADOW_ENTRIES / capacity, Math.min(MAX_SHARE, SHADOW_ENTRIES / capacity));
    // The share is a power of two, so that a scaled filter is one too.
    this.share = Math.min(1, 2 ** Math.ceil(Math.log2(wanted)));
    this.threshold = Math.round(this.share * 2 ** 30);
    this.readsPerMark = Math.max(MIN_WINDOW_READS, capacity * WINDOW_CAPACITIES) / WINDOW_PARTS;
    this.trials = SIZE_FACTORS.flatMap((factor) =>
      policies.map((policy) => {
        const size = this.sizeAt(factor);
        const entries = Math.ceil(size * this.share);
        return { policy, factor, shadow: new Shadow(policy, { maxEntries: entries }, meter, seed), misses: 0 };
      }),
    );
    this.mark();
  }

  read(hash: number, hit: boolean): void {
    this.reads++;
    if (!hit) this.realMisses++;
    if (!this.isSampled(hash)) return;
    this.sampledReads++;
    if (!hit) {
      this.sampledRealMisses++;
      this.awaitedFills[hash & (RECENT_MISSES - 1)] = hash;
    }
    this.enqueue(Event.Read, hash);
  }

  write(hash: number): void {
    if (!this.isSampled(hash)) return;
    const cell = hash & (RECENT_MISSES - 1);
    if (this.awaitedFills[cell] === hash) this.awaitedFills[cell] = 0;
    else this.enqueue(Event.Write, hash);
  }

  delete(hash: number): void {
    if (this.isSampled(hash)) this.enqueue(Event.Delete, hash);
  }

  private get hasEnoughTraffic(): boolean {
    return this.sampledReads >= MIN_SAMPLED_READS;
  }

  advice(): Advice {
    this.flush();
    const [start] = this.marks;
    const requests = this.reads - start.reads;
    if (!this.hasEnoughTraffic) {
      const needed = Math.round(MIN_SAMPLED_READS / this.share);
      const detail = `Too little traffic to tell: a cache of ${this.capacity} entries needs about ${needed} reads over many keys.`;
      return { requests, estimates: [], best: null, detail };
    }
    const skew = (this.sampledRealMisses - start.sampledRealMisses) / this.share / (this.realMisses - start.realMisses);
    const fairReads = requests * this.share * (Math.abs(skew - 1) <= MAX_CORRECTION ? skew : 1);
    const estimates = this.trials.map(({ policy, factor, misses }, i) => ({
      policy,
      size: this.sizeAt(factor),
      scale: factor,
      hitRatio: Math.max(0, 1 - (misses - start.misses[i]) / fairReads),
    }));
    return { requests, estimates, best: bestOf(estimates) };
  }

  free(): void {
    for (const { shadow } of this.trials) shadow.free();
  }

  private sizeAt(factor: number): number {
    return Math.max(1, Math.round(this.capacity * factor));
  }

  private isSampled(hash: number): boolean {
    return mix(hash ^ this.seed ^ 0x2545f491) >>> 2 < this.threshold;
  }

  private enqueue(event: Event, hash: number): void {
    this.queuedEvents[this.queued] = event;
    this.queuedHashes[this.queued++] = hash;
    if (this.queued === QUEUE_LENGTH) this.flush();
  }

  private flush(): void {
    for (const trial of this.trials) {
      for (let i = 0; i < this.queued; i++) {
        const hash = this.queuedHashes[i];
        const event = this.queuedEvents[i];
        if (event === Event.Write) trial.shadow.write(hash);
        else if (event === Event.Delete) trial.shadow.delete(hash);
        else if (!trial.shadow.access(hash)) trial.misses++;
      }
    }
    this.queued = 0;
    if (this.reads - this.marks[this.marks.length - 1].reads >= this.readsPerMark) this.mark();
  }

  private mark(): void {
    const { reads, realMisses, sampledRealMisses } = this;
    this.marks.push({ reads, realMisses, sampledRealMisses, misses: this.trials.map((trial) => trial.misses) });
    if (this.marks.length > WINDOW_PARTS + 1) this.marks.shift();
  }
}
