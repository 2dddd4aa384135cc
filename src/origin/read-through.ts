import type { Cache } from '../caches/cache.js';
import type { Entry } from '../caches/entry.js';
import { entryAt } from '../caches/entry.js';
import { PendingLoad } from '../caches/pending-loads.js';
import type { StaleUse } from '../caches/staleness.js';
import { staleSecondsOf } from '../caches/staleness.js';
import { NONE } from '../store/memory.js';
import { retain } from '../store/storage.js';
import type { Log } from '../support/log.js';
import { Problem } from '../support/problem.js';
import type { Eventually } from '../support/streams.js';
import { conditionsFor } from './freshness.js';
import type { Collect, OriginAnswer } from './origin.js';
import { LoadFailure, Origin } from './origin.js';
import type { Outcome } from './store-answer.js';
import { dropStale, settle } from './store-answer.js';

const MAX_LOADS = 10_000;

/** What a miss came to. */
export interface Loaded {
  /** Left out if the origin has no such key. */
  entry?: Entry;
  /** Cache-Status (RFC 9211), and what the origin said of a private answer. */
  headers: string[];
}

class Load extends PendingLoad {
  outcome!: Promise<Outcome>;
  /** Its value lasts until all who waited have had it. */
  users = 0;
  readonly cleanups: (() => void)[] = [];
}

/** Fills misses from the caches' origins, with one load for all who miss the same key. */
export class ReadThrough {
  private readonly origins = new Map<string, { cache: Cache; origin: Origin }>();
  private loads = 0;

  constructor(
    private readonly collect: Collect,
    private readonly log: Log,
  ) {}

  /**
   * Reads as `Cache.read` does. A stale entry that may be served is a hit, and is reloaded meanwhile unless the origin
   * is left alone. A read that is `repeated` after a wait is not counted again.
   */
  read(cache: Cache, key: string, repeated = false): number {
    const stale = (slot: number) =>
      Math.max(
        allowance(cache, slot, 'staleWhileRevalidate'),
        this.originOf(cache).isPaused(key) ? allowance(cache, slot, 'staleIfError') : 0,
      );
    const slot = repeated ? cache.peek(key, stale) : cache.read(key, stale);
    if (slot === NONE || repeated || cache.isLive(slot)) return slot;
    cache.counters.origin.staleAnswers[staleUseOf(cache, slot)]++;
    if (cache.pendingLoads.get(key) === undefined && !this.originOf(cache).isPaused(key))
      this.load(cache, key, () => {}).catch(() => {});
    return slot;
  }

  /** Call it in the same turn as the miss, so that any later change to the key wins over the load. */
  async load<Result>(cache: Cache, key: string, use: (loaded: Loaded) => Eventually<Result>): Promise<Result> {
    const notFound = cache.negativeCache?.peek(key) ?? NONE;
    if (notFound !== NONE)
      return use({
        headers: ['Cache-Status', `Larder; hit; ttl=${cache.negativeCache?.ttlOf(notFound)}; detail=not-found`],
      });
    const forward = `Larder; fwd=${cache.peek(key, Infinity) === NONE ? 'uri-miss' : 'stale'}`;
    let alone = false;
    for (let tries = 0; ; tries++) {
      const joined: Load | undefined = alone ? undefined : (cache.pendingLoads.get(key) as Load | undefined);
      const load: Load = joined ?? this.start(cache, key, alone);
      load.users++;
      try {
        const { entry, notes, privately, outdated, isStale } = await load.outcome;
        alone = privately !== undefined;
        // This caller may have come after the invalidation. Any load that starts from here on is new enough.
        if (joined !== undefined && (alone || (outdated && tries === 0))) continue;
        if (isStale) cache.counters.origin.staleAnswers['stale-if-error']++;
        return await use({
          entry,
          headers: ['Cache-Status', forward + notes + (joined ? '; collapsed' : ''), ...(privately ?? [])],
        });
      } catch (error) {
        if (!(error instanceof LoadFailure)) throw error;
        const { code, message, headers } = error.problem;
        const detail = error.result === 'backoff' ? 'backoff' : code;
        throw new Problem(code, message, [
          ...headers,
          'Cache-Status',
          `${forward}${statusNote(error)}; detail=${detail}`,
        ]);
      } finally {
        if (--load.users === 0) for (const cleanUp of load.cleanups) cleanUp();
      }
    }
  }

  close(): void {
    for (const { origin } of this.origins.values()) origin.close();
  }

  /** A load `alone` has no claim on the key, so nobody joins it and it stores nothing. */
  private start(cache: Cache, key: string, alone: boolean): Load {
    const origin = this.originOf(cache);
    const path = origin.template.targetFor(key);
    if (this.loads >= MAX_LOADS)
      throw new Problem('busy', `${MAX_LOADS} origin loads are waiting, which is the limit.`);
    const load = new Load();
    if (alone) load.supersede();
    else cache.pendingLoads.open(key, load);
    this.loads++;
    load.outcome = this.run(cache, key, load, (conditions) => origin.fetch(key, path, conditions));
    return load;
  }

  private async run(
    cache: Cache,
    key: string,
    load: Load,
    fetch: (conditions?: Record<string, string>) => Promise<OriginAnswer>,
  ): Promise<Outcome> {
    const etagNow = () => {
      const slot = cache.dropped ? NONE : cache.peek(key, Infinity);
      return slot === NONE ? undefined : cache.etagOf(slot);
    };
    const keeping = (outcome: Outcome) => {
      load.cleanups.push(retain(outcome.entry?.value));
      return outcome;
    };
    try {
      const asked = etagNow();
      let answer = await fetch(
        asked ? conditionsFor(cache.store.attributesOf(cache.peek(key, Infinity)).origin) : undefined,
      );
      // The entry that it confirms has gone meanwhile.
      if (answer.status === 304 && etagNow() !== asked) answer = await fetch();
      const { body } = answer;
      if (body !== undefined) load.cleanups.push(() => body.sink.close());
      if (answer.status === 304) load.cleanups.push(retain(cache.storage.valueAt(cache.peek(key, Infinity))));
      return keeping(settle(cache, key, load, answer));
    } catch (error) {
      if (!(error instanceof LoadFailure) || cache.dropped) throw error;
      if (error.result === 'refused' && !load.superseded) dropStale(cache, key);
      const slot = cache.peek(key, (at) => (error.more.allowsStale ? allowance(cache, at, 'staleIfError') : 0));
      if (slot === NONE) throw error;
      const entry = entryAt(cache, slot);
      const isStale = !cache.isLive(slot);
      const ttl = entry.ttl === undefined ? '' : `; ttl=${entry.ttl}`;
      return keeping({
        entry,
        isStale,
        notes: `${statusNote(error)}${ttl}; detail=${isStale ? 'stale-if-error' : error.problem.code}`,
      });
    } finally {
      cache.pendingLoads.close(key, load);
      this.loads--;
    }
  }

  private originOf(cache: Cache): Origin {
    const known = this.origins.get(cache.name);
    if (known?.cache === cache && known.origin.template.text === cache.settings.origin) return known.origin;
    // The one before it finishes its loads, and its connections close once idle.
    const origin = new Origin(cache, this.collect, this.log);
    this.origins.set(cache.name, { cache, origin });
    return origin;
  }
}

const statusNote = ({ more: { status } }: LoadFailure) => (status === undefined ? '' : `; fwd-status=${status}`);

function allowance(cache: Cache, slot: number, use: StaleUse): number {
  return staleSecondsOf(use, cache.settings, cache.store.attributesOf(slot).origin);
}

function staleUseOf(cache: Cache, slot: number): 'stale-while-revalidate' | 'stale-if-error' {
  return cache.isLive(slot, allowance(cache, slot, 'staleWhileRevalidate'))
    ? 'stale-while-revalidate'
    : 'stale-if-error';
}

/** Cache-Status for a slot that `read` gave. */
export function hitStatus(cache: Cache, slot: number): string {
  const ttl = cache.ttlOf(slot);
  if (ttl === undefined) return 'Larder; hit';
  return ttl > 0
    ? `Larder; hit; ttl=${ttl}`
    : `Larder; hit; ttl=${Math.min(ttl, -1)}; detail=${staleUseOf(cache, slot)}`;
}
