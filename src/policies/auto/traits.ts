// A key's traits are one byte that holds its number of reads and the gap before its last read.

const GAP_BANDS = 12;
const GAP_MASK = 15;
const READS_SHIFT = 4;
const MAX_READS = 8;
export const TRAITS_MASK = 127;
export const SEEN_ONCE = 0;
/** A key has been seen once, or has up to 2, 4, 7 or more reads. All but the first band are split by the last gap. */
export const READ_BANDS = [1, 2, 4, 7, MAX_READS];
export const KINDS = 1 + (READ_BANDS.length - 1) * GAP_BANDS;

const readsOf = (traits: number) => ((traits & TRAITS_MASK) >> READS_SHIFT) + 1;

const READ_BAND_OF = Uint8Array.from({ length: TRAITS_MASK + 1 }, (_, traits) =>
  READ_BANDS.findIndex((most) => readsOf(traits) <= most),
);
const KIND_OF = READ_BAND_OF.map((band, traits) =>
  band === 0 ? 0 : 1 + (band - 1) * GAP_BANDS + Math.min(GAP_BANDS - 1, traits & GAP_MASK),
);

export const readBandOf = (traits: number): number => READ_BAND_OF[traits & TRAITS_MASK];
export const readBandOfKind = (kind: number): number => Math.ceil(kind / GAP_BANDS);
/** Keys of one kind are taken to be read again alike. */
export const kindOf = (traits: number): number => KIND_OF[traits & TRAITS_MASK];

/** A read that follows the last within `burst` requests is part of it, and does not raise the count past 2. */
export function afterRead(traits: number, gap: number, burst: number): number {
  const reads = readsOf(traits);
  const counted = reads === 1 || gap > burst ? Math.min(MAX_READS, reads + 1) : reads;
  return ((counted - 1) << READS_SHIFT) | Math.min(GAP_BANDS - 1, (31 - Math.clz32(gap | 1)) >> 1);
}

const SIZE_STEPS = 6;
export const SIZES = Float64Array.from({ length: 256 }, (_, code) => 2 ** (code / SIZE_STEPS));

/** Encodes a size in one byte, to within 6%. `SIZES` decodes it. */
export const sizeCodeOf = (bytes: number): number =>
  Math.min(255, Math.round(Math.log2(Math.max(1, bytes)) * SIZE_STEPS));
