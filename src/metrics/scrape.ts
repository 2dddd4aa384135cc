import { setImmediate as nextTurn } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { collectDefaultMetrics, Registry } from 'prom-client';
import type { Budget } from '../caches/budget.js';
import type { Cache } from '../caches/cache.js';
import { visibleSettings } from '../caches/settings.js';
import type { Disks } from '../disk/disks.js';
import { Histogram } from '../support/histogram.js';
import { standardOutput } from '../support/log-output.js';
import { CACHE_METRICS, type CacheMetric, type Reading, readingOf } from './cache-metrics.js';
import type { Sample } from './family.js';
import { type Family, format, samplesOf } from './family.js';
import type { RequestTimings } from './request-timings.js';

const CACHES_PER_SLICE = 32;
let processMetrics: Registry | undefined;

/** Starts prom-client's own metrics, once for the process. */
export function watchProcess(): Registry {
  if (processMetrics === undefined) {
    processMetrics = new Registry();
    collectDefaultMetrics({ register: processMetrics, eventLoopMonitoringPrecision: 50 });
    // These gauges are named like counters, which promtool rejects. Each is only the sum of another metric.
    for (const kind of ['handles', 'requests', 'resources'])
      processMetrics.removeSingleMetric(`nodejs_active_${kind}_total`);
  }
  return processMetrics;
}

export interface Sources {
  budget: Budget;
  inflight: { bytes: number; limit: number };
  timings: RequestTimings;
  disks?: Disks;
  cluster?: { name: string; describePeers(): { url: string; state: string; agrees: boolean }[] };
}

/** Returns the exposition text for these caches, made a few at a time. `server` adds what belongs to no one cache. */
export async function scrape(caches: Cache[], server?: Sources): Promise<string> {
  const texts = CACHE_METRICS.map(() => '');
  for (let start = 0; start < caches.length; start += CACHES_PER_SLICE) {
    if (start > 0) await nextTurn();
    const readings = caches
      .slice(start, start + CACHES_PER_SLICE)
      .filter((cache) => cache.isOpen)
      .map(readingOf);
    const families = CACHE_METRICS.map((metric) => familyOf(metric, readings));
    for (const [i, family] of families.entries()) {
      if (family.values.length === 0) continue;
      const text = await format(family);
      const samplesStart = text.indexOf('\n', text.indexOf('\n') + 1);
      texts[i] += texts[i] === '' ? text : text.slice(samplesStart);
    }
  }
  if (server !== undefined) {
    const { cluster } = server;
    if (cluster !== undefined)
      for (const family of [settingsDigests(caches, cluster.name), peersUp(cluster)]) texts.push(await format(family));
    for (const family of serverFamilies(server)) texts.push(await format(family));
    texts.push((await watchProcess().metrics()).trimEnd());
  }
  return texts.map((text) => text && `${text}\n`).join('');
}

function familyOf({ read, ...metric }: CacheMetric, readings: Reading[]): Family {
  const values = readings.flatMap((reading): Sample[] => {
    const found = read(reading) ?? [];
    if (found instanceof Histogram) return samplesOf(metric.name, { cache: reading.name }, found);
    const labelled = typeof found === 'number' ? [[{}, found] as const] : found;
    return labelled.map(([labels, value]) => ({ labels: { cache: reading.name, ...labels }, value }));
  });
  return { ...metric, values };
}

function settingsDigests(caches: Cache[], proxy: string): Family {
  return {
    name: 'larder_cache_settings_digest',
    help: "In a cluster: a checksum of the cache's settings, which should be the same on every server.",
    type: 'gauge',
    values: caches.map(({ name, settings }) => ({
      labels: { cache: name, proxy },
      value: crc32(JSON.stringify(visibleSettings(settings))),
    })),
  };
}

function peersUp(cluster: NonNullable<Sources['cluster']>): Family {
  return {
    name: 'larder_peer_up',
    help: 'In a cluster: 1 for a peer that answers and has the same list of peers as this server.',
    type: 'gauge',
    values: cluster
      .describePeers()
      .map(({ url, state, agrees }) => ({ labels: { peer: url }, value: Number(state === 'up' && agrees) })),
  };
}

function serverFamilies({ budget, inflight, timings, disks }: Sources): Family[] {
  const gauge = (name: string, help: string, value: number): Family => ({
    name,
    help,
    type: 'gauge',
    values: [{ labels: {}, value }],
  });
  const counter = (...args: Parameters<typeof gauge>): Family => ({ ...gauge(...args), type: 'counter' });
  const usage = disks?.usage();
  return [
    ...(disks && usage
      ? [
          gauge('larder_disk_free_bytes', 'The free space of the file system that dataDir is on.', usage.freeBytes),
          gauge('larder_disk_size_bytes', 'The size of the file system that dataDir is on.', usage.totalBytes),
          counter('larder_disk_full_total', 'Writes that found the disk full.', disks.timesFull),
        ]
      : []),
    gauge('larder_memory_bytes', 'What all caches count toward maxMemory.', budget.meter.bytes),
    gauge('larder_max_memory_bytes', 'maxMemory.', budget.maxMemory),
    gauge('larder_inflight_bytes', 'Memory held by uploads, loads and unread responses.', inflight.bytes),
    gauge('larder_max_inflight_bytes', 'maxInflightBytes.', inflight.limit),
    counter('larder_log_lines_dropped_total', 'Lines that standard output did not take.', standardOutput.droppedLines),
    timings.family(),
  ];
}
