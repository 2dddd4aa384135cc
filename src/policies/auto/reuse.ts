import type { Meter } from '../../store/memory.js';
import { Column } from '../../store/memory.js';
import { KINDS, kindOf, READ_BANDS, readBandOfKind } from './traits.js';

const DOUBLINGS = 28;
const AGES_PER_DOUBLING = 3;
const AGES = DOUBLINGS * AGES_PER_DOUBLING;
export const CELLS = KINDS * AGES;
/** Each cell has two counts and a worth. */
export const REUSE_BYTES = CELLS * 3 * 4;

/** This is what is left of a count after a quarter as many requests as there are entries. */
const FADE = 0.995;
/**
 * Each estimate has a broader one as its prior, which counts as this many keys. A kind of key leans on all keys with as
 * many reads. Those lean on all keys that were read again, and those on the belief that a key which came back will come
 * back.
 */
const ONCE_PRIOR = { chances: new Float64Array(AGES).fill(0.02), keys: 2 };
const AGAIN_PRIOR = { chances: new Float64Array(AGES).fill(0.25), keys: 20 };
const POOLED_KEYS = 10;
const BAND_KEYS = 5;

const ageAtBand = (band: number): number => 2 ** (band / AGES_PER_DOUBLING);
const WIDTHS = Float64Array.from({ length: AGES }, (_, band) => ageAtBand(band + 1) - ageAtBand(band));
const STEP_BITS = 5;
const STEPS = Uint8Array.from({ length: 1 << STEP_BITS }, (_, top) =>
  Math.floor(AGES_PER_DOUBLING * Math.log2(1 + top / (1 << STEP_BITS))),
);

/** Returns the logarithm of an age, from its leading bits. */
function bandOf(age: number): number {
  if (age < 2) return 0;
  const zeros = Math.clz32(age);
  return Math.min(AGES - 1, (31 - zeros) * AGES_PER_DOUBLING + STEPS[(age << (zeros + 1)) >>> (32 - STEP_BITS)]);
}

export const cellOf = (traits: number, age: number): number => kindOf(traits) * AGES + bandOf(age);

const [pooledRead, pooledUnread, usual, ofBand, chance] = Array.from({ length: 5 }, () => new Float64Array(AGES));

/**
 * Learns at what age each kind of key is read again, and from that what keeping one can still earn (after LHD:
 * Beckmann, Chen and Cidon, NSDI 2018). A cell is a kind and a band of age.
 */
export class Reuse {
  private readonly column: Column<Float32Array>;
  /** For each cell, this counts the keys that were read there, and then the keys that were forgotten there. */
  readonly counts: Float32Array;
  /** For each cell, this is the expected number of hits for each request that a key is kept. */
  readonly worth: Float32Array;

  constructor(meter: Meter) {
    this.column = new Column<Float32Array>(Float32Array, meter);
    this.column.resize(3 * CELLS);
    this.counts = this.column.data.subarray(0, 2 * CELLS).fill(0);
    this.worth = this.column.data.subarray(2 * CELLS, 3 * CELLS).fill(0);
  }

  noteRead(traits: number, age: number): void {
    this.counts[cellOf(traits, age)]++;
  }

  noteForgotten(traits: number, age: number): void {
    this.counts[CELLS + cellOf(traits, age)]++;
  }

  /** Returns, for each band of reads, how many keys were read again and how many were forgotten first. */
  outcomes(): { readAgain: number; forgotten: number }[] {
    const bands = READ_BANDS.map(() => ({ readAgain: 0, forgotten: 0 }));
    for (let cell = 0; cell < CELLS; cell++) {
      const band = bands[readBandOfKind(Math.floor(cell / AGES))];
      band.readAgain += this.counts[cell];
      band.forgotten += this.counts[CELLS + cell];
    }
    return bands;
  }

  /** `unread` counts the keys, stored or ghosts, that are now in each cell, and is used up. */
  fit(unread: Float32Array, oldest: number, periods: number): void {
    const { counts, worth } = this;
    const top = Math.min(AGES - 1, bandOf(oldest) + 2 * AGES_PER_DOUBLING);
    for (let cell = 0; cell < CELLS; cell++) unread[cell] += counts[CELLS + cell];
    const pool = (belongs: (kind: number) => boolean) => {
      pooledRead.fill(0);
      pooledUnread.fill(0);
      for (let kind = 1; kind < KINDS; kind++) {
        for (let band = belongs(kind) ? top : -1; band >= 0; band--) {
          pooledRead[band] += counts[kind * AGES + band];
          pooledUnread[band] += unread[kind * AGES + band];
        }
      }
    };
    pool(() => true);
    chances(usual, pooledRead, pooledUnread, 0, AGAIN_PRIOR.chances, AGAIN_PRIOR.keys, top);
    for (let kind = 0; kind < KINDS; kind++) {
      const reads = readBandOfKind(kind);
      if (kind > 0 && reads !== readBandOfKind(kind - 1)) {
        pool((other) => readBandOfKind(other) === reads);
        chances(ofBand, pooledRead, pooledUnread, 0, usual, POOLED_KEYS, top);
      }
      chances(
        chance,
        counts,
        unread,
        kind * AGES,
        kind === 0 ? ONCE_PRIOR.chances : ofBand,
        kind === 0 ? ONCE_PRIOR.keys : BAND_KEYS,
        top,
      );
      for (let band = 0; band < AGES; band++) worth[kind * AGES + band] = band > top ? 0 : bestRate(band, top);
    }
    const fade = FADE ** periods;
    for (let cell = 0; cell < counts.length; cell++) counts[cell] *= fade;
  }

  free(): void {
    this.column.resize(0);
  }
}

type Counts = Float32Array | Float64Array;

/** For each band, the chance that a key which gets there is read there. The prior counts as `weight` keys. */
function chances(
  target: Float64Array,
  read: Counts,
  unread: Counts,
  start: number,
  prior: Counts,
  weight: number,
  top: number,
): void {
  for (let band = top, older = 0; band >= 0; band--) {
    const cell = start + band;
    target[band] = (read[cell] + weight * prior[band]) / (older + read[cell] + unread[cell] / 2 + weight);
    older += read[cell] + unread[cell];
  }
}

/**
 * Returns the best rate of hits that keeping a key of this age can give, over all the ages at which it could be
 * evicted.
 */
function bestRate(from: number, top: number): number {
  let waiting = 1;
  let hits = 0;
  let time = 0;
  let best = 0;
  for (let band = from; band <= top && time * best <= 1; band++) {
    // On average the key is halfway through its own band.
    const part = band === from ? 0.5 : 1;
    const read = part * chance[band];
    hits += waiting * read;
    time += waiting * part * WIDTHS[band] * (1 - read / 2);
    waiting *= 1 - read;
    if (hits > best * time) best = hits / time;
  }
  return best;
}
