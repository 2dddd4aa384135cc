import { Random } from '../support/random.js';

const MAX_KEYS = 256;
const MAX_CHARACTERS = 32 * 1024;
/** When there are more reads a second than this, only a sample of them is counted. */
const SAMPLES_PER_SECOND = 1000;
const HALF_LIFE_MS = 30_000;

/** Estimates which keys have been read most of late, in bounded memory (after Misra and Gries, 1982). */
export class HotKeys {
  /** All reads, which fade as the counts of the keys do. */
  private reads = 0;
  private readonly counts = new Map<string, { reads: number }>();
  private readonly random = new Random(1);
  private characters = 0;
  /** One read in this many is counted, on average. */
  private stride = 1;
  private untilSample = 1;
  private weight = 1;
  private samples = 0;
  private periodStart?: number;

  constructor(private readonly now: () => number) {}

  noteRead(key: string): void {
    if (--this.untilSample === 0) this.sample(key);
  }

  /** `share` is the key's part of all recent reads. */
  top(limit: number): { key: string; reads: number; share: number }[] {
    this.advance();
    const ranked = [...this.counts].sort(([, a], [, b]) => b.reads - a.reads).slice(0, limit);
    return ranked.map(([key, { reads }]) => ({ key, reads: Math.round(reads), share: reads / this.reads }));
  }

  private sample(key: string): void {
    this.samples++;
    this.advance();
    this.reads += this.weight;
    const known = this.counts.get(key);
    if (known !== undefined) known.reads += this.weight;
    else {
      while (this.counts.size >= MAX_KEYS || this.characters > MAX_CHARACTERS) this.dropLowerHalf();
      // A key may be a slice of a long URL, which a copy does not keep alive.
      this.counts.set(Buffer.from(key).toString(), { reads: this.weight });
      this.characters += key.length;
    }
    // The gaps are random, so that a loop over keys cannot fall into step with them.
    this.weight = this.untilSample = 1 + this.random.below(2 * this.stride - 1);
  }

  /** Fits the stride to the rate of reads, and lets the counts fade. */
  private advance(): void {
    const now = this.now();
    this.periodStart ??= now;
    const elapsed = now - this.periodStart;
    if (elapsed < 1000 && this.samples < SAMPLES_PER_SECOND) return;
    const perSecond = (this.samples * 1000) / Math.max(elapsed, 250);
    this.stride = Math.max(1, Math.min(1024, Math.floor((this.stride * perSecond) / SAMPLES_PER_SECOND)));
    this.samples = 0;
    this.periodStart = now;
    const fade = 0.5 ** (elapsed / HALF_LIFE_MS);
    this.reads *= fade;
    for (const count of this.counts.values()) count.reads *= fade;
    this.dropUpTo(0.5);
  }

  private dropLowerHalf(): void {
    this.dropUpTo(Float64Array.from(this.counts.values(), ({ reads }) => reads).sort()[this.counts.size >> 1]);
  }

  private dropUpTo(most: number): void {
    for (const [key, { reads }] of this.counts) {
      if (reads > most) continue;
      this.counts.delete(key);
      this.characters -= key.length;
    }
  }
}
