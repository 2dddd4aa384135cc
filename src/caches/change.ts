import { NONE } from '../store/memory.js';
import { MemorySink } from '../store/memory-sink.js';
import type { AnyValue, Storage } from '../store/storage.js';
import { ExternalValue, MAX_COUNTER_BYTES } from '../store/storage.js';
import type { Inflight } from '../support/inflight.js';
import { Problem } from '../support/problem.js';
import { inSlices } from '../support/slices.js';
import type { Eventually, Sink } from '../support/streams.js';
import { after, DiscardingSink } from '../support/streams.js';
import type { Cache } from './cache.js';
import { checkConditions } from './conditions.js';
import type { Entry } from './entry.js';
import { heldLease } from './leases.js';
import {
  countAfter,
  counterOptions,
  decline,
  increment,
  peekForChange,
  put,
  remove,
  touch,
  use,
} from './operations.js';
import type { Registry } from './registry.js';
import type { WriteOptions, WriteOutcome } from './writes.js';
import { checkTouch, checkWrite, wasStored } from './writes.js';

export type ChangeKind = 'put' | 'increment' | 'touch' | 'delete';

export interface ChangeOptions extends WriteOptions {
  /** What an increment adds. The default is 1. */
  by?: number;
  /** The token of the lease that a put fills. */
  lease?: string;
  /** The key is a hash of the value, so a stored entry of the same length needs no new copy. */
  isContentAddressed?: boolean;
}

export interface ChangeResult {
  outcome: WriteOutcome | 'touched' | 'deleted' | 'missing';
  etag?: string;
  ttl?: number;
  /** The new count, after an increment. */
  count?: number;
}

/** Eviction for a value of this size takes long enough that it is done in slices, ahead of the commit. */
const EVICT_AHEAD_BYTES = 2 ** 19;
/** A counter is staged at its greatest length, since its value is not known until the commit. */
const COUNTER_PLACEHOLDER = Buffer.alloc(MAX_COUNTER_BYTES);

/**
 * One change to one entry. Single requests, batches and protocols all take its three steps.
 *
 * 1. Check the limits, the conditions and admission. This may refuse, and it changes nothing.
 * 2. Prepare the value, with `openSink` or `prepare`. This may wait or fail, and it leaves the entry as it was.
 * 3. Commit, after checking once more. This never waits.
 */
export class Change {
  /** The cache that the change began with. It is undefined while the commit would create it. */
  private cache: Cache | undefined;
  private staged?: AnyValue;
  private isDeclined = false;

  constructor(
    private readonly registry: Registry,
    private readonly name: string,
    readonly kind: ChangeKind,
    readonly key: string,
    private readonly options: ChangeOptions,
    private readonly bytes?: Buffer,
  ) {
    this.cache = registry.findForChange(name);
  }

  /** The part of the cache's maxBytes that the change holds between `prepare` and `commit`. */
  get stagedShare(): number {
    const cost = this.hasValue ? (this.storage?.costOf(this.key.length, this.bytes?.length ?? 0) ?? 0) : 0;
    return cost / this.registry.settingsOf(this.name).maxBytes;
  }

  /** Throws for whatever is wrong with the change no matter what the cache holds. */
  checkLimits(length = this.bytes?.length ?? 0): void {
    const settings = this.cache?.settings ?? this.registry.defaultSettings;
    if (this.kind === 'touch') checkTouch(settings, this.options);
    else if (this.hasValue) checkWrite(settings, this.registry.budget, this.key, length, this.options);
  }

  /** Opens the sink for a put's value as it arrives. Its result is undefined if the value will not be stored. */
  openSink(declared: number | undefined, inflight: Inflight): Eventually<Sink<Entry['value'] | undefined>> {
    this.checkLimits(declared ?? 0);
    const { key, options } = this;
    const checkLength = (length: number) => this.checkLimits(length);
    const isWanted = () => this.checkState(declared);
    if (!isWanted()) return new DiscardingSink(checkLength);
    const upload = { key, metadata: options, declared, inflight, kind: 'upload', checkLength, isWanted } as const;
    return this.storage?.openSink(upload) ?? MemorySink.open(upload);
  }

  /**
   * Prepares a value that is already in memory. `followsChange` says that an earlier item of the same batch changes
   * the key, so that its conditions cannot be checked yet.
   */
  prepare(followsChange = false): Promise<void> | undefined {
    if (!this.hasValue || this.registry.isImmediate(this.name)) return undefined;
    this.checkLimits();
    if (!followsChange && !this.checkState(this.bytes?.length)) return undefined;
    const { key, options, bytes } = this;
    const metadata = this.kind === 'put' ? options : counterOptions(this.cache, key, options);
    return after(this.storage?.stage(key, bytes ?? COUNTER_PLACEHOLDER, metadata), (staged) => {
      this.staged = staged;
    }) as Promise<void> | undefined;
  }

  /** Frees what `prepare` holds, whether or not the change was committed. */
  release(): void {
    if (this.staged instanceof ExternalValue) this.staged.release();
    this.staged = undefined;
  }

  commit(value: AnyValue | undefined = this.staged ?? this.bytes): ChangeResult {
    const { kind, key, options } = this;
    if (this.cache === undefined) this.cache = this.findOrCreate(value?.length);
    const { cache } = this;
    if (cache === undefined) return { outcome: 'missing' };
    if (!cache.isOpen || (value !== undefined && !this.isDeclined && !cache.storage.accepts(value)))
      throw new Problem('settings_conflict', 'The cache was dropped or changed its storage meanwhile. Try again.');
    if (kind === 'delete') return { outcome: remove(cache, key, options) ? 'deleted' : 'missing' };
    if (kind === 'put') return this.commitPut(cache, value);
    if (kind === 'touch' && !touch(cache, key, options)) return { outcome: 'missing' };
    const count = kind === 'increment' ? increment(cache, key, options.by ?? 1, options, value) : undefined;
    const slot = cache.peek(key);
    const outcome = kind === 'touch' ? 'touched' : 'stored';
    if (slot === NONE) return { outcome, count, ttl: kind === 'touch' ? undefined : 0 };
    return { outcome, count, etag: cache.etagOf(slot), ttl: cache.ttlOf(slot) };
  }

  /** Commits a change that stands alone, and gives its result once it would outlast a crash. */
  finish(value?: AnyValue): Eventually<ChangeResult> {
    const evicting = value !== undefined && value.length > EVICT_AHEAD_BYTES ? this.evictAhead(value) : undefined;
    if (evicting !== undefined) return evicting.then(() => this.commitDurably(value));
    return this.commitDurably(value);
  }

  /** Takes all three steps, for a change that has no body to receive. */
  run(): Eventually<ChangeResult> {
    return this.prepare()?.then(() => this.commitDurably()) ?? this.commitDurably();
  }

  private get hasValue(): boolean {
    return this.kind === 'put' || this.kind === 'increment';
  }

  /** The storage that stages the value. It is undefined for a new cache in memory, which only the commit creates. */
  private get storage(): Storage | undefined {
    if (this.cache === undefined && !this.registry.isImmediate(this.name))
      this.cache = this.registry.findOrCreate(this.name);
    return this.cache?.storage;
  }

  /** Throws if the entry's present state refuses the change. Returns false if the value would not be stored. */
  private checkState(length: number | undefined): boolean {
    const { cache, key, options } = this;
    if (options.lease !== undefined) heldLease(cache, key, options.lease, options.tags);
    if ((options.ifMatch ?? options.ifNoneMatch) !== undefined) {
      const slot = cache === undefined ? NONE : peekForChange(cache, key);
      checkConditions(options, slot === NONE ? undefined : cache?.etagOf(slot));
    }
    if (cache === undefined) return true;
    if (this.kind === 'increment') countAfter(cache, key, options.by ?? 1);
    else if (options.isContentAddressed) {
      const slot = cache.peek(key);
      return slot === NONE || cache.storage.lengthOf(slot) !== (length ?? cache.storage.lengthOf(slot));
    }
    // Callers that wait on a lease get the value even if the policy declines it.
    else if (options.admit === undefined && options.lease === undefined && options.expiry === undefined) {
      const { policy } = cache.ordering;
      this.isDeclined = policy.isSelective && !policy.wouldAdmit(cache.hash(key)) && cache.peek(key) === NONE;
    }
    return !this.isDeclined;
  }

  /** A change that would be refused, and one that stores nothing, creates no cache. */
  private findOrCreate(length: number | undefined): Cache | undefined {
    const existing = this.registry.findForChange(this.name);
    if (existing !== undefined) return existing;
    this.checkLimits(length);
    if (this.kind !== 'touch') this.checkState(length);
    return this.hasValue ? this.registry.findOrCreate(this.name) : undefined;
  }

  private commitPut(cache: Cache, value: AnyValue | undefined): ChangeResult {
    const { key, options } = this;
    if (this.isDeclined) {
      decline(cache, key, value?.length ?? 0);
      return { outcome: 'admission' };
    }
    if (value === undefined) {
      const slot = cache.peek(key);
      if (slot === NONE) throw new Problem('busy', 'The stored copy was removed during the upload. Send it again.');
      use(cache, slot);
      return { outcome: 'replaced', etag: cache.etagOf(slot) };
    }
    const lease = options.lease === undefined ? undefined : heldLease(cache, key, options.lease, options.tags);
    const outcome = put(cache, key, value, options);
    lease?.fill(outcome, value as Entry['value'], options);
    return { outcome, etag: wasStored(outcome) ? cache.versions.etagOf(cache.versions.last) : undefined };
  }

  private commitDurably(value?: AnyValue): Eventually<ChangeResult> {
    try {
      const result = this.commit(value);
      return this.cache?.storage.settled()?.then(() => result) ?? result;
    } finally {
      this.release();
    }
  }

  /** Evicts in slices for a large value, but only if it is sure to be stored. */
  private evictAhead(value: AnyValue): Promise<void> | undefined {
    const { cache, key, options } = this;
    if (!cache?.isOpen || value instanceof ExternalValue || options.expiry !== undefined) return undefined;
    this.checkLimits(value.length);
    const { budget, ordering } = cache;
    const slot = cache.peek(key, Infinity);
    const mayBeDeclined = slot === NONE && options.admit === undefined && !ordering.policy.wouldAdmit(cache.hash(key));
    const growth = value.length - (slot === NONE ? 0 : cache.store.valueLengthOf(slot));
    if (mayBeDeclined || growth <= 0 || budget.meter.bytes + growth <= budget.target) return undefined;
    // Eviction could take the very entry that If-Match names.
    if (options.ifMatch !== undefined || !this.checkState(value.length)) return undefined;
    return inSlices(budget.evictFor(() => growth, cache.share));
  }
}
