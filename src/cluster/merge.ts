import { isDeepStrictEqual } from 'node:util';
import { type Advice, bestOf } from '../advisor/advisor.js';
import type { Events } from '../caches/counters.js';
import { EVENTS, ratio } from '../caches/counters.js';
import { type Description, decilesOf } from '../caches/description.js';
import type { GivenSettings } from '../caches/settings.js';
import { CACHE_FIELDS } from '../caches/settings.js';
import type { Occupancy } from '../policies/policy.js';
import { REPORTED_PRIORITIES } from '../policies/priority-expiry.js';

export function sum<Item>(items: readonly Item[], amountOf: (item: Item) => number | undefined): number {
  return items.reduce((total, item) => total + (amountOf(item) ?? 0), 0);
}

export interface Described {
  peer: string;
  body: Description;
}

/** Counts add up. Settings are the first shard's: limits hold for each shard. */
export function mergeDescriptions(answers: Described[]): Description {
  const shards = answers.map(({ body }) => body);
  const merged = { ...shards[0], shards: shards.length, differingSettings: differencesIn(answers) };
  for (const name of ['entries', 'bytes', 'payloadBytes', 'memoryBytes', 'hits', 'misses', 'evictions'] as const) {
    merged[name] = sum(shards, (shard) => shard[name]);
  }
  if (merged.diskBytes !== undefined) merged.diskBytes = sum(shards, (shard) => shard.diskBytes);
  const alike = shards.filter((shard) => shard.activePolicy === merged.activePolicy).map((shard) => shard.occupancy);
  return {
    ...merged,
    recent: mergeRecent(shards),
    hitRatio: ratio(merged.hits, merged.misses),
    occupancy: mergeOccupancy(alike),
  };
}

/** A server of an earlier release tells nothing of the last minute. */
function mergeRecent(shards: Description[]): Description['recent'] {
  const all = shards.flatMap(({ recent }) => recent ?? []);
  const most = (amountOf: (one: Description['recent']) => number) => Math.max(0, ...all.map(amountOf));
  const events = Object.fromEntries(EVENTS.map((name) => [name, sum(all, (one) => one[name])])) as Events;
  return {
    seconds: most(({ seconds }) => seconds),
    ...events,
    hottestShare:
      most(({ hits, misses, hottestShare }) => (hits + misses) * hottestShare) / (events.hits + events.misses || 1),
    largestValueBytes: most(({ largestValueBytes }) => largestValueBytes),
  };
}

function differencesIn(answers: Described[]): Description['differingSettings'] {
  const names = Object.keys(CACHE_FIELDS) as (keyof GivenSettings)[];
  const differences = names.flatMap((name) => {
    const values = answers.map(({ peer, body }) => [peer, body.settings[name] ?? null]);
    return values.every(([, value]) => isDeepStrictEqual(value, values[0][1]))
      ? []
      : [[name, Object.fromEntries(values)]];
  });
  return differences.length > 0 ? Object.fromEntries(differences) : undefined;
}

/** Adds up the rows that share a `name`. */
function mergeRows<Row extends object>(lists: (Row[] | undefined)[], name: keyof Row): Row[] | undefined {
  if (lists[0] === undefined) return undefined;
  const rows = new Map<unknown, Row>();
  for (const row of lists.flatMap((list) => list ?? [])) {
    const known = rows.get(row[name]) as Record<string, number> | undefined;
    const added = Object.entries(row).map(([field, value]) => [
      field,
      field === name ? value : value + (known?.[field] ?? 0),
    ]);
    rows.set(row[name], Object.fromEntries(added));
  }
  return [...rows.values()];
}

function mergeOccupancy(shards: Occupancy[]): Occupancy {
  const [first] = shards;
  const each = <Name extends keyof Occupancy>(name: Name) => shards.map((shard) => shard[name]);
  const priorities = mergeRows(each('priorities'), 'priority')?.sort((a, b) => a.priority - b.priority);
  const ages = each('ageDecilesSeconds').flatMap((deciles) => deciles ?? []);
  return {
    levels: mergeRows(each('levels'), 'level'),
    entriesByCopies: mergeRows(each('entriesByCopies'), 'copies'),
    entriesByReads: mergeRows(each('entriesByReads'), 'reads'),
    ...(first.rule && { rule: first.rule, ghosts: sum(shards, (shard) => shard.ghosts) }),
    queues: mergeRows(each('queues'), 'queue'),
    ...(first.filterLoad !== undefined && {
      filterLoad: sum(shards, (shard) => shard.filterLoad) / shards.length,
      filterSlots: sum(shards, (shard) => shard.filterSlots),
    }),
    ...(first.oldestAgeSeconds !== undefined && {
      oldestAgeSeconds: Math.max(...shards.map((shard) => shard.oldestAgeSeconds ?? 0)),
      ageDecilesSeconds: decilesOf(ages),
    }),
    ...(priorities && {
      priorities: priorities.slice(0, REPORTED_PRIORITIES),
      distinctPriorities: Math.max(priorities.length, ...shards.map((shard) => shard.distinctPriorities ?? 0)),
    }),
  };
}

/** Hit ratios are weighted by the requests of each shard that can tell, and its sizes stand for the others too. */
export function mergeAdvice(shards: Advice[]): Advice {
  const requests = sum(shards, (shard) => shard.requests);
  const most = Math.max(...shards.map((shard) => shard.estimates.length));
  const ready = shards.filter((shard) => shard.best !== null && shard.estimates.length === most);
  if (ready.length === 0) return { ...shards[0], requests };
  const estimates = ready[0].estimates.map((estimate, i) => ({
    ...estimate,
    size: Math.round((sum(ready, (shard) => shard.estimates[i].size) * shards.length) / ready.length),
    hitRatio:
      sum(ready, (shard) => shard.estimates[i].hitRatio * shard.requests) / sum(ready, (shard) => shard.requests),
  }));
  return { requests, estimates, best: bestOf(estimates) };
}
