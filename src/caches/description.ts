import type { PolicyName } from '../policies/catalog.js';
import type { Ages, Occupancy } from '../policies/policy.js';
import { mix } from '../support/random.js';
import type { Cache } from './cache.js';
import type { Events } from './counters.js';
import type { GivenSettings } from './settings.js';
import { visibleSettings } from './settings.js';
import { largestValueBytes } from './top.js';
import { wallMsOf } from './versions.js';

export interface Description {
  name: string;
  policy: PolicyName;
  /** This equals `policy`, except while a change of policy is under way. */
  activePolicy: PolicyName;
  settings: GivenSettings;
  /** In a cluster, this is how many servers have the cache. Its limits apply to each. */
  shards?: number;
  /** In a cluster whose servers disagree, this lists each such setting with its value on each server. */
  differingSettings?: Record<string, Record<string, unknown>>;
  entries: number;
  /** This counts keys, values and each entry's bookkeeping, and is what maxBytes limits. */
  bytes: number;
  /** This counts only keys and values. */
  payloadBytes: number;
  /** On disk, this is `bytes` plus the uploads under way and the index. */
  diskBytes?: number;
  /** This is all that counts toward maxMemory. */
  memoryBytes: number;
  hits: number;
  misses: number;
  hitRatio: number;
  evictions: number;
  /** The last minute or so. `hottestShare` is the share of the reads that went to the most read key. */
  recent: Events & { seconds: number; hottestShare: number; largestValueBytes: number };
  occupancy: Occupancy;
}

const AGE_SAMPLES = 100;

export function describe(cache: Cache): Description {
  const { store, storage, counters } = cache;
  return {
    name: cache.name,
    policy: cache.settings.policy,
    activePolicy: cache.ordering.name,
    settings: visibleSettings(cache.settings),
    entries: store.size,
    bytes: storage.bytes,
    payloadBytes: storage.payloadBytes,
    ...(cache.disk && { diskBytes: storage.takenBytes }),
    memoryBytes: cache.meter.bytes + (cache.negativeCache?.meter.bytes ?? 0),
    hits: counters.hits,
    misses: counters.misses,
    hitRatio: counters.hitRatio,
    evictions: counters.evictions,
    recent: {
      ...counters.recent(cache.clock.wall()),
      hottestShare: cache.hotKeys.top(1)[0]?.share ?? 0,
      largestValueBytes: largestValueBytes(cache),
    },
    occupancy: cache.ordering.policy.occupancy(agesOf(cache)),
  };
}

export function decilesOf(values: number[]): number[] {
  const sorted = values.toSorted((a, b) => a - b);
  return sorted.length === 0
    ? []
    : Array.from({ length: 11 }, (_, i) => sorted[Math.round((i * (sorted.length - 1)) / 10)]);
}

function agesOf({ store, clock }: Cache): Ages {
  const now = clock.wall();
  const secondsOf = (slot: number) => Math.max(0, now - wallMsOf(store.versionOf(slot))) / 1000;
  return {
    secondsOf,
    deciles() {
      const { limit } = store.slots;
      const ages: number[] = [];
      for (let i = 0; i < Math.min(limit, AGE_SAMPLES); i++) {
        const slot = limit <= AGE_SAMPLES ? i : (mix(i) >>> 0) % limit;
        if (store.slots.isUsed(slot)) ages.push(secondsOf(slot));
      }
      return decilesOf(ages);
    },
  };
}
