import type { Description } from '../caches/description.js';
import { bytes, count, percent } from './format.js';

/** A cause is named once it has removed this share of a cache's entries, or of its reads, in the last minute. */
const NOTABLE_SHARE = 0.1;
const MIN_EVENTS = 10;
const MIN_READS = 100;
const MIN_HUGE_BYTES = 2 ** 20;

export interface Surroundings {
  caches: Description[];
  isDiskFull: boolean;
}

/** Says in plain words what has cost a cache its hits in the last minute. */
export function causesIn(cache: Description, { caches, isDiskFull }: Surroundings): string[] {
  const { recent, settings, entries } = cache;
  const reads = recent.hits + recent.misses;
  const missesMuch = recent.misses >= NOTABLE_SHARE * reads && recent.misses > 0;
  const isNotable = (removed: number) =>
    removed >= Math.max(MIN_EVENTS, NOTABLE_SHARE * Math.min(entries, reads || entries));
  const rival = caches.filter((other) => other !== cache).sort((a, b) => b.memoryBytes - a.memoryBytes)[0];
  const isOnFullDisk = isDiskFull && settings.storage === 'disk';
  const causes = [
    recent.failedLoads > NOTABLE_SHARE * recent.loads &&
      `The origin is failing: ${count(recent.failedLoads)} of ${count(recent.loads)} loads.`,
    isOnFullDisk && `The disk is full, so entries are evicted before the cache reaches maxBytes.`,
    isNotable(recent.invalidated) && `Someone purged ${count(recent.invalidated)} entries. The log names the token.`,
    isNotable(recent.memory) &&
      (rival?.memoryBytes > NOTABLE_SHARE * cache.memoryBytes
        ? `maxMemory is used up, and another cache holds part of it: ${rival.name} has ${bytes(rival.memoryBytes)}.`
        : 'This cache has used up maxMemory, so it evicts before its own limit.'),
    missesMuch &&
      !isOnFullDisk &&
      isNotable(recent.policy) &&
      'The cache is too small: it evicts live entries at its own limit.',
    missesMuch &&
      isNotable(recent.expired) &&
      recent.expired >= recent.misses / 2 &&
      'TTLs are too short: most misses follow an expiry.',
    reads >= MIN_READS && recent.hottestShare > 0.5 && `One key gets ${percent(recent.hottestShare)} of the reads.`,
    recent.largestValueBytes >= Math.max(MIN_HUGE_BYTES, cache.bytes / 2) &&
      `One value takes ${bytes(recent.largestValueBytes)}, which is most of the cache.`,
  ];
  return causes.filter((cause) => cause !== false);
}

export function removalsIn({ recent }: Description): string {
  const labelled = Object.entries({
    expired: recent.expired,
    evicted: recent.policy,
    'evicted for maxMemory': recent.memory,
    purged: recent.invalidated,
    deleted: recent.deleted,
    popped: recent.popped,
  }).flatMap(([label, removed]) => (removed > 0 ? [`${count(removed)} ${label}`] : []));
  return `Removed in the last minute: ${labelled.join(', ') || 'nothing'}.`;
}
