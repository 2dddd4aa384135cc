import { REMOVAL_CAUSES } from '../policies/policy.js';
import { Histogram } from '../support/histogram.js';

const WINDOW_MS = 60_000;
const SAMPLE_MS = 5000;

const zeros = <Name extends string>(names: readonly Name[]) =>
  Object.fromEntries(names.map((name) => [name, 0])) as Record<Name, number>;

/** Counts the outcomes of a cache's loads from its origin. */
export class OriginCounters {
  readonly loads = zeros(['ok', 'not_modified', 'not_found', 'refused', 'error', 'timeout', 'backoff', 'busy']);
  readonly revalidations = zeros(['not_modified', 'modified']);
  readonly staleAnswers = zeros(['stale-while-revalidate', 'stale-if-error']);
  readonly notStored = zeros([
    'private',
    'no-store',
    'vary',
    'invalid-tags',
    'expired',
    'admission',
    'overtaken',
    'too-large',
    'storage-failed',
  ]);
  readonly seconds = new Histogram([0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10]);
}

export type LoadResult = keyof OriginCounters['loads'];
export type NotStoredReason = keyof OriginCounters['notStored'];

/** What has happened in a cache. The last six count the entries that left it, by cause. */
export const EVENTS = [
  'hits',
  'misses',
  'loads',
  'failedLoads',
  'expired',
  'policy',
  'memory',
  'invalidated',
  'deleted',
  'popped',
] as const;
export type Events = Record<(typeof EVENTS)[number], number>;

/** These are plain numbers, so that counting costs a request next to nothing. */
export class Counters {
  hits = 0;
  misses = 0;
  rejections = 0;
  readonly removals = zeros(REMOVAL_CAUSES);
  /** How many of the deleted entries an invalidation removed. */
  invalidated = 0;
  private mostHitsReported = 0;
  private ofOrigin?: OriginCounters;
  private readonly samples: { at: number; events: Events }[] = [];

  get origin(): OriginCounters {
    this.ofOrigin ??= new OriginCounters();
    return this.ofOrigin;
  }

  /** The hits as a metric gives them. `recountAsMiss` can lower `hits`, and a Prometheus counter must never fall. */
  get reportedHits(): number {
    this.mostHitsReported = Math.max(this.mostHitsReported, this.hits);
    return this.mostHitsReported;
  }

  /** A read that was counted as a hit has found, after a wait, that the value is gone. */
  recountAsMiss(): void {
    this.hits--;
    this.misses++;
  }

  get hitRatio(): number {
    return ratio(this.hits, this.misses);
  }

  get evictions(): number {
    return this.removals.expired + this.removals.policy + this.removals.memory;
  }

  get events(): Events {
    const {
      hits,
      misses,
      invalidated,
      removals: { replaced: _, deleted, ...removals },
    } = this;
    const results = this.ofOrigin?.loads;
    const loads = Object.values(results ?? {}).reduce((total, count) => total + count, 0);
    const failedLoads = results === undefined ? 0 : results.error + results.timeout + results.backoff;
    return { hits, misses, loads, failedLoads, ...removals, invalidated, deleted: deleted - invalidated };
  }

  /** Returns the events of the last minute, give or take the time between two samples. */
  recent(now: number): Events & { seconds: number } {
    const { samples, events } = this;
    const start = samples.findLast((sample) => sample.at <= now - WINDOW_MS);
    for (const name of EVENTS) events[name] = Math.max(0, events[name] - (start?.events[name] ?? 0));
    return { seconds: Math.max(1, Math.round((now - ((start ?? samples[0])?.at ?? now)) / 1000)), ...events };
  }

  sample(now: number): void {
    const { samples } = this;
    if (samples.length > 0 && Math.abs(now - samples[samples.length - 1].at) < SAMPLE_MS) return;
    samples.push({ at: now, events: this.events });
    if (samples.length > WINDOW_MS / SAMPLE_MS + 1) samples.shift();
  }
}

export function ratio(hits: number, misses: number): number {
  return hits <= 0 ? 0 : hits / (hits + misses);
}
