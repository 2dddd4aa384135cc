import type { Cache } from '../caches/cache.js';
import type { Entry } from '../caches/entry.js';
import { entryAt } from '../caches/entry.js';
import type { ReadOptions } from '../caches/operations.js';
import { peekForChange, read } from '../caches/operations.js';
import { PendingLoad } from '../caches/pending-loads.js';
import type { StaleUse } from '../caches/staleness.js';
import { staleSecondsOf } from '../caches/staleness.js';
import { checkValueLength } from '../caches/writes.js';
import { NONE } from '../store/memory.js';
import { retain } from '../store/storage.js';
import type { Inflight } from '../support/inflight.js';
import type { Log } from '../support/log.js';
import { Problem } from '../support/problem.js';
import type { Eventually } from '../support/streams.js';
import { after } from '../support/streams.js';
import type { OriginBody } from './body.js';
import { conditionsFor, confirms } from './freshness.js';
import type { OpenSink, OriginAnswer } from './origin.js';
import { LoadFailure, Origin } from './origin.js';
import type { LoadHooks, Outcome } from './store-answer.js';
import { dropStale, interpret, storeAnswer, ttlToReport } from './store-answer.js';

const MAX_LOADS = 10_000;

/** `read` returns this for a miss that the cache's origin may fill. */
export const NEEDS_LOAD = -2;

/** A value that could not be staged, as it arrives from the origin. */
export interface UnstoredValue extends Omit<Entry, 'value'> {
  length?: number;
  chunks: AsyncIterable<Buffer>;
}

/** The result of a miss. It has neither an entry nor an unstored value if the origin has no such key. */
export interface Loaded {
  entry?: Entry;
  /** It can be read only until the promise of the function that was given it has resolved. */
  unstored?: UnstoredValue;
  /** Cache-Status (RFC 9211), and what the origin said of a private answer. */
  headers: string[];
}

class Load extends PendingLoad {
  outcome!: Promise<Outcome>;
  /** The loaded value is kept until all the callers that waited for it have had it. */
  users = 0;
  readonly cleanups: (() => void)[] = [];
}

/** Fills misses from the caches' origins, with one load for all who miss the same key. */
export class ReadThrough {
  private readonly origins = new Map<string, { cache: Cache; origin: Origin }>();
  private loads = 0;

  constructor(
    private readonly inflight: Inflight,
    private readonly hooksOf: (cache: Cache) => LoadHooks | undefined,
    private readonly log: Log,
  ) {}

  /**
   * Reads an entry of any cache, and returns its slot, NONE or NEEDS_LOAD. A stale entry that may be served is a hit,
   * and is reloaded in the background. A read that `isUncounted` is no hit or miss, though it may still need a load.
   */
  read(cache: Cache, key: string, options: ReadOptions, isUncounted = false): number {
    const lookup = isUncounted ? { ifTag: options.ifTag, peek: true } : options;
    if (cache.settings.origin === undefined || options.peek) return read(cache, key, lookup);
    return this.readWithOrigin(cache, key, lookup);
  }

  /** This must be called without a wait after the miss, so that any later change to the key supersedes the load. */
  async load<Result>(
    cache: Cache,
    key: string,
    { ifTag }: ReadOptions,
    use: (loaded: Loaded) => Eventually<Result>,
  ): Promise<Result> {
    const notFound = cache.negativeCache?.peek(key) ?? NONE;
    if (notFound !== NONE)
      return use({
        headers: ['Cache-Status', `Larder; hit; ttl=${cache.negativeCache?.ttlOf(notFound)}; detail=not-found`],
      });
    const forward = `Larder; fwd=${cache.peek(key, Infinity) === NONE ? 'uri-miss' : 'stale'}`;
    const useIfTagged = (loaded: Loaded) => {
      const tags = (loaded.entry ?? loaded.unstored)?.attributes.tags;
      return use(ifTag === undefined || tags?.includes(ifTag) ? loaded : { headers: loaded.headers });
    };
    const origin = this.originOf(cache);
    let isAlone = false;
    for (let tries = 0; ; tries++) {
      const pending: PendingLoad | undefined = isAlone ? undefined : cache.pendingLoads.get(key);
      const load: Load = pending instanceof Load ? pending : this.start(cache, origin, key, isAlone);
      const hasJoined = load === pending;
      load.users++;
      try {
        const { entry, parameters, privateHeaders, isOutdated, isStale, passThrough } = await load.outcome;
        isAlone = privateHeaders !== undefined;
        // This caller may have come after the invalidation. Any load that starts from here on is new enough.
        if (hasJoined && (isAlone || (isOutdated && tries === 0))) continue;
        if (isStale) cache.counters.origin.staleAnswers['stale-if-error']++;
        const headers = [
          'Cache-Status',
          forward + parameters + (hasJoined ? '; collapsed' : ''),
          ...(privateHeaders ?? []),
        ];
        if (passThrough === undefined) return await useIfTagged({ entry, headers });
        const { answer } = passThrough;
        passThrough.answer = undefined;
        return await this.passThrough(cache, origin, key, answer, (unstored) => useIfTagged({ unstored, headers }));
      } catch (error) {
        if (!(error instanceof LoadFailure)) throw error;
        const { code, message, headers } = error.problem;
        const status = `${forward}${statusNote(error)}; detail=${error.result === 'backoff' ? 'backoff' : code}`;
        throw new Problem(code, message, [...headers, 'Cache-Status', status]);
      } finally {
        if (--load.users === 0) for (const cleanUp of load.cleanups) cleanUp();
      }
    }
  }

  close(): void {
    for (const { origin } of this.origins.values()) origin.close();
  }

  private readWithOrigin(cache: Cache, key: string, options: ReadOptions): number {
    const stale = (slot: number) =>
      Math.max(
        staleSecondsAt(cache, slot, 'staleWhileRevalidate'),
        this.originOf(cache).isPaused(key) ? staleSecondsAt(cache, slot, 'staleIfError') : 0,
      );
    const slot = read(cache, key, options, stale);
    if (slot === NONE) return options.ifTag !== undefined && cache.peek(key) !== NONE ? NONE : NEEDS_LOAD;
    if (options.peek || cache.isLive(slot)) return slot;
    cache.counters.origin.staleAnswers[staleUseOf(cache, slot)]++;
    if (cache.pendingLoads.get(key) === undefined && !this.originOf(cache).isPaused(key))
      this.load(cache, key, {}, () => {}).catch(() => {});
    return slot;
  }

  /** A load that `isAlone` is not registered under its key, so nobody joins it and it stores nothing. */
  private start(cache: Cache, origin: Origin, key: string, isAlone: boolean): Load {
    if (this.loads >= MAX_LOADS)
      throw new Problem('busy', `${MAX_LOADS} origin loads are waiting, which is the limit.`);
    const load = new Load();
    if (isAlone || !cache.isOpen || cache.settings.origin !== origin.template.text) load.supersede();
    else cache.pendingLoads.open(key, load);
    this.loads++;
    load.outcome = this.run(cache, origin, key, load);
    return load;
  }

  private async run(cache: Cache, origin: Origin, key: string, load: Load): Promise<Outcome> {
    const hooks = this.hooksOf(cache);
    const openSink = this.sinkOpener(cache, key, hooks);
    const keep = (outcome: Outcome) => {
      load.cleanups.push(retain(outcome.entry?.value));
      return outcome;
    };
    try {
      const stored = cache.peek(key, Infinity);
      const version = stored === NONE ? 0 : cache.store.versionOf(stored);
      const validators = stored === NONE ? undefined : cache.store.attributesOf(stored).origin;
      let answer = await origin.fetch(key, openSink, conditionsFor(validators));
      if (answer.status === 304) {
        const slot = cache.isOpen ? peekForChange(cache, key, Infinity) : NONE;
        if (slot !== NONE && cache.store.versionOf(slot) === version && confirms(answer.headers, validators))
          load.cleanups.push(retain(cache.storage.valueAt(slot)));
        else answer = await origin.fetch(key, openSink);
      }
      const { staged, body } = answer;
      load.cleanups.push(() => (staged?.sink ?? body)?.close());
      return keep(storeAnswer(cache, key, load, answer, hooks));
    } catch (error) {
      if (!(error instanceof LoadFailure) || !cache.isOpen) throw error;
      if (error.result === 'refused' && !load.superseded) dropStale(cache, key);
      const slot = cache.peek(key, (at) => (error.more.allowsStale ? staleSecondsAt(cache, at, 'staleIfError') : 0));
      if (slot === NONE) throw error;
      const entry = entryAt(cache, slot);
      const isStale = !cache.isLive(slot);
      const ttl = entry.ttl === undefined ? '' : `; ttl=${entry.ttl}`;
      const detail = isStale ? 'stale-if-error' : error.problem.code;
      return keep({ entry, isStale, parameters: `${statusNote(error)}${ttl}; detail=${detail}` });
    } finally {
      cache.pendingLoads.close(key, load);
      this.loads--;
    }
  }

  private sinkOpener(cache: Cache, key: string, hooks: LoadHooks | undefined): OpenSink {
    return (head, declared) => {
      const { attributes: metadata } = interpret(cache, key, head, hooks);
      const checkLength = (length: number) => checkValueLength(cache.settings, cache.budget, length);
      checkLength(declared ?? 0);
      const sink = cache.storage.openSink({
        key,
        metadata,
        declared,
        inflight: this.inflight,
        kind: 'download',
        checkLength,
      });
      return after(sink, (opened) => hooks?.wrapSink?.(key, opened) ?? opened);
    };
  }

  /** Gives `use` a value as it arrives. Without the load's own `answer`, it asks the origin again. */
  private async passThrough<Result>(
    cache: Cache,
    origin: Origin,
    key: string,
    answer: OriginAnswer | undefined,
    use: (value?: UnstoredValue) => Eventually<Result>,
  ): Promise<Result> {
    const { body, ...head } = answer ?? (await origin.fetch(key));
    if (body === undefined) return use();
    async function* chunks(source: OriginBody) {
      try {
        yield* source.chunks();
      } catch (error) {
        throw origin.failureOf(error).problem;
      }
    }
    try {
      const { attributes, ttl } = interpret(cache, key, head, this.hooksOf(cache));
      return await use({ attributes, ttl: ttlToReport(ttl), length: body.length, chunks: chunks(body) });
    } finally {
      body.close();
    }
  }

  private originOf(cache: Cache): Origin {
    const known = this.origins.get(cache.name);
    if (known?.cache === cache && known.origin.template.text === cache.settings.origin) return known.origin;
    // The previous origin finishes its loads, and its connections close once they are idle.
    const origin = new Origin(cache, this.log);
    this.origins.set(cache.name, { cache, origin });
    return origin;
  }
}

const statusNote = ({ more: { status } }: LoadFailure) => (status === undefined ? '' : `; fwd-status=${status}`);

function staleSecondsAt(cache: Cache, slot: number, use: StaleUse): number {
  return staleSecondsOf(use, cache.settings, cache.store.attributesOf(slot).origin);
}

function staleUseOf(cache: Cache, slot: number): 'stale-while-revalidate' | 'stale-if-error' {
  return cache.isLive(slot, staleSecondsAt(cache, slot, 'staleWhileRevalidate'))
    ? 'stale-while-revalidate'
    : 'stale-if-error';
}

/** Returns the Cache-Status header for a slot that `read` gave. */
export function hitStatus(cache: Cache, slot: number): string {
  const ttl = cache.ttlOf(slot);
  if (ttl === undefined) return 'Larder; hit';
  return ttl > 0
    ? `Larder; hit; ttl=${ttl}`
    : `Larder; hit; ttl=${Math.min(ttl, -1)}; detail=${staleUseOf(cache, slot)}`;
}
