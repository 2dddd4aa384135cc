import type { Advice } from '../advisor/advisor.js';
import type { Cache } from '../caches/cache.js';
import { ratio } from '../caches/counters.js';
import { type Description, describe } from '../caches/description.js';
import type { Histogram } from '../support/histogram.js';
import type { Family, Sample } from './family.js';

/** This is what a scrape reads of one cache, all at one moment. */
export interface Reading extends Description {
  cache: Cache;
  advice?: Advice;
}

export function readingOf(cache: Cache): Reading {
  return { ...describe(cache), cache, advice: cache.advisor?.advice() };
}

type Labelled = [labels: Sample['labels'], value: number][];

export interface CacheMetric extends Omit<Family, 'values'> {
  /** Returns undefined where the metric does not apply. */
  read(reading: Reading): number | Labelled | Histogram | undefined;
}

function metric(suffix: string, help: string, read: CacheMetric['read']): CacheMetric {
  return { name: `larder_cache_${suffix}`, help, type: suffix.endsWith('_total') ? 'counter' : 'gauge', read };
}

const originOf = ({ cache }: Reading) => (cache.settings.origin === undefined ? undefined : cache.counters.origin);
const by = (label: string, counts: Record<string, number> | undefined): Labelled | undefined =>
  counts && Object.entries(counts).map(([name, count]) => [{ [label]: name }, count]);

export const CACHE_METRICS: CacheMetric[] = [
  metric('info', 'The policy that the cache is set to.', ({ policy }) => [[{ policy }, 1]]),
  metric('active_policy_info', 'The policy at work.', (r) => [[{ policy: r.activePolicy }, 1]]),
  metric('hits_total', 'Reads that found a value.', (r) => r.cache.counters.reportedHits),
  metric('misses_total', 'Reads that found none.', (r) => r.misses),
  metric('hit_ratio', 'Hits over reads in the last minute; 0 with no read.', ({ recent }) =>
    ratio(recent.hits, recent.misses),
  ),
  metric('entries', 'Entries held.', (r) => r.entries),
  metric('max_entries', 'The limit on entries.', (r) => r.settings.maxEntries),
  metric('bytes', 'Keys, values and their bookkeeping.', (r) => r.bytes),
  metric('max_bytes', 'The limit on larder_cache_bytes, if one is set.', (r) => r.settings.maxBytes),
  metric('memory_bytes', 'All that the cache counts toward maxMemory.', (r) => r.memoryBytes),
  metric('disk_bytes', 'On disk: what counts toward maxBytes, with uploads under way.', (r) => r.diskBytes),
  metric('disk_lost_total', 'On disk: entries whose file was missing or damaged.', (r) => r.cache.disk?.lost),
  metric('evictions_total', 'Entries that expired, or went by the policy, or for maxMemory.', ({ cache }) =>
    (['expired', 'policy', 'memory'] as const).map((reason) => [{ reason }, cache.counters.removals[reason]]),
  ),
  metric('removals_total', 'Entries that callers invalidated, deleted or popped.', ({ cache }) =>
    (['invalidated', 'deleted', 'popped'] as const).map((reason) => [{ reason }, cache.counters.events[reason]]),
  ),
  metric(
    'hottest_key_ratio',
    'The share of recent reads that went to the most read key.',
    (r) => r.recent.hottestShare,
  ),
  metric(
    'largest_value_bytes',
    'The largest value that was written of late and is still stored.',
    (r) => r.recent.largestValueBytes,
  ),
  metric('admission_rejections_total', 'Writes that the policy declined.', (r) => r.cache.counters.rejections),
  metric('origin_loads_total', 'Loads from the origin, and those not tried for a backoff.', (r) =>
    by('result', originOf(r)?.loads),
  ),
  {
    ...metric(
      'origin_load_duration_seconds',
      'How long loads took, their wait in line included.',
      (r) => originOf(r)?.seconds,
    ),
    type: 'histogram',
  },
  metric('origin_revalidations_total', 'Conditional loads that the origin answered.', (r) =>
    by('result', originOf(r)?.revalidations),
  ),
  metric('origin_not_stored_total', 'Values that were loaded and served, but not stored.', (r) =>
    by('reason', originOf(r)?.notStored),
  ),
  metric('stale_answers_total', 'Reads answered with an expired value.', (r) =>
    by('reason', originOf(r)?.staleAnswers),
  ),
  metric('level_entries', 'common-cache: entries on a level.', (r) =>
    r.occupancy.levels?.map(({ level, entries }) => [{ level }, entries]),
  ),
  metric('level_capacity', 'common-cache: the most that a level holds.', (r) =>
    r.occupancy.levels?.map(({ level, capacity }) => [{ level }, capacity]),
  ),
  metric('filter_load_ratio', 'cuckoo: the share of filter slots in use.', (r) => r.occupancy.filterLoad),
  metric('oldest_age_seconds', 'heaped: the age of the oldest entry.', (r) => r.occupancy.oldestAgeSeconds),
  metric('priorities', 'priority-expiry: distinct priorities in use.', (r) => r.occupancy.distinctPriorities),
  metric(
    'lowest_priority_entries',
    'priority-expiry: entries of the lowest priority.',
    ({ occupancy: { priorities } }) => priorities && (priorities[0]?.entries ?? 0),
  ),
  metric('queue_entries', 's3-fifo: entries in a queue.', (r) =>
    r.occupancy.queues?.map(({ queue, entries }) => [{ queue }, entries]),
  ),
  metric('read_band_entries', 'auto: entries with this many reads, up to the next band.', (r) =>
    r.occupancy.entriesByReads?.map(({ reads, entries }) => [{ reads }, entries]),
  ),
  metric('rule_info', 'auto: the rule that chooses what goes.', ({ occupancy: { rule } }) => rule && [[{ rule }, 1]]),
  metric(
    'advisor_ready',
    '1 once the advisor has seen enough traffic to tell.',
    ({ advice }) => advice && Number(advice.best !== null),
  ),
  metric(
    'advisor_hit_ratio',
    "A policy's estimated hit ratio at a multiple of the cache's capacity.",
    ({ advice, policy, settings, hitRatio }) => {
      // Until the advisor of an `auto` cache has estimates, the cache's own hit ratio stands in for them.
      const own = policy === 'auto' && settings.advisor ? [{ policy, scale: 1, hitRatio }] : [];
      return (advice?.estimates.length ? advice.estimates : own).map(({ policy, scale, hitRatio }) => [
        { policy, scale },
        hitRatio,
      ]);
    },
  ),
];
