import type { Source } from '../caches/definitions.js';
import type { GivenSettings } from '../caches/settings.js';

/** The JSON of a Cache frame. */
export interface CacheHeader {
  name: string;
  source: Source;
  given: GivenSettings;
  /** This is the name of the policy at work, then the settings that shape it. */
  shape: string;
  clock: 'wall' | 'manual';
  /** From version 2. On disk, an entry's value here is the metadata of its file. */
  storage?: 'memory' | 'disk';
  manualNow: number;
  /** This is in Unix milliseconds, and is present from version 2. */
  savedAt?: number;
  secret: [number, number];
  /** The format calls the epoch `life`, and the last version `lastStamp`. */
  life: string;
  lastStamp: number;
  entries: number;
}

/** These are offsets in an entry's fixed part. Its attributes, key and value follow. */
export const ENTRY = {
  keyLength: 0,
  attributesLength: 2,
  valueLength: 4,
  state: 8,
  version: 12,
  deadline: 20,
  end: 28,
} as const;

/** This value in place of a length means that the attributes are those of the entry before. */
export const SAME_ATTRIBUTES = 0xffff;
/** A longer value ends its frame, and follows in ValuePart frames. */
export const MAX_FRAMED_VALUE = 256 * 1024;
