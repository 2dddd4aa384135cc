import { at, Invalid, mapping } from '../fields/fields.js';
import { NONE } from '../store/memory.js';
import { Problem } from '../support/problem.js';
import { atOnce, inSlices } from '../support/slices.js';
import type { Cache } from './cache.js';
import type { WallClock } from './clock.js';
import { asSettingsProblem } from './definitions.js';
import { type Description, describe } from './description.js';
import { type Evicted, evict } from './eviction.js';
import { invalidate } from './invalidation.js';
import { defaultMaxMemory, memoryLimit } from './limits.js';
import { type KeyPage, listKeys } from './listing.js';
import { startMaintenance } from './maintenance.js';
import { increment, put, read, remove, touch } from './operations.js';
import { Registry } from './registry.js';
import type { CacheOptions } from './settings.js';
import { givenSettings } from './settings.js';
import { isTag, step, TOUCH_FIELDS, WRITE_FIELDS, type WriteOptions, wasStored } from './writes.js';

const NAME = 'local';
const MAX_VALUE_BYTES = 2 ** 28;
const touchOptions = mapping(TOUCH_FIELDS);
const writeOptions = mapping(WRITE_FIELDS);

export interface SetOptions {
  /** Seconds, a duration such as `5m`, or `never`. */
  readonly ttl?: number | string;
  /** Unix seconds or an RFC 3339 time. */
  readonly expiry?: number | string;
  readonly priority?: number;
  readonly admit?: 'always';
  readonly tags?: readonly string[];
}

/** One cache inside this process: the server's store and policies, with no HTTP. */
export class LocalCache {
  private readonly stopMaintenance: () => Promise<void>;

  constructor(
    private readonly registry: Registry,
    private readonly member: Cache,
  ) {
    this.stopMaintenance = startMaintenance(registry);
  }

  get size(): number {
    return this.cache.store.size;
  }

  /** Returns a copy of the value. */
  get(key: string): Buffer | undefined {
    return this.valueAt(read(this.cache, key));
  }

  /** Works like `get`, but changes no order and no counter. */
  peek(key: string): Buffer | undefined {
    return this.valueAt(this.cache.peek(key));
  }

  /** Stores a copy of the value. Returns false if the policy did not admit it, or if its expiry has passed. */
  set(key: string, value: Uint8Array | string, options?: SetOptions): boolean {
    const bytes = typeof value === 'string' ? Buffer.from(value) : value;
    if (!(bytes instanceof Uint8Array)) throw new TypeError('A value must be a string, a Buffer or a Uint8Array.');
    return wasStored(put(this.cache, key, bytes, options && readOptions(options)));
  }

  /** Adds to a counter and returns the new count. A new counter starts from 0, and only a new one takes the options. */
  increment(key: string, by = 1, options: SetOptions = {}): number {
    return increment(
      this.cache,
      key,
      readArgument(() => at('by', () => step.read(by))),
      readOptions(options),
    );
  }

  /** Sets a new deadline and keeps the value. Returns false on a miss. */
  touch(key: string, options: Pick<SetOptions, 'ttl' | 'expiry'>): boolean {
    return touch(
      this.cache,
      key,
      readArgument(() => touchOptions.read(options ?? {})),
    );
  }

  delete(key: string): boolean {
    return remove(this.cache, key);
  }

  /** Takes eviction steps, as POST /evict does. */
  evict({ now, count }: { now?: number; count?: number } = {}): Omit<Evicted, 'ns'>[] {
    const evicted: Evicted[] = [];
    atOnce(evict(this.cache, { now, count, onlyExpired: false }, evicted));
    return evicted.map(({ key, reason }) => ({ key, reason }));
  }

  keys({
    prefix = '',
    limit = 100,
    cursor,
  }: {
    prefix?: string;
    limit?: number;
    cursor?: string;
  } = {}): Promise<KeyPage> {
    return inSlices(listKeys(this.cache, { prefix, limit, cursor }));
  }

  /** Resolves to the number of entries removed. */
  async invalidate(which: { prefix: string } | { tag: string | string[] } | { all: true }): Promise<number> {
    const { prefix, tag, all } = which as { prefix?: string; tag?: string | string[]; all?: boolean };
    if ([prefix, tag, all].filter(Boolean).length !== 1)
      throw new Problem('invalid_parameter', 'Give exactly one of prefix, tag and all.');
    return inSlices(invalidate(this.cache, tag ? { tags: [tag].flat().filter(isTag) } : { prefix: prefix ?? '' }));
  }

  describe(): Description {
    return describe(this.cache);
  }

  /** Frees the memory now, without waiting for the garbage collector. */
  async close(): Promise<void> {
    await this.stopMaintenance();
    if (this.member.isOpen) await inSlices(this.registry.discard(this.member));
  }

  private get cache(): Cache {
    if (!this.member.isOpen) throw new Problem('cache_not_found', 'The cache is closed.');
    return this.member;
  }

  private valueAt(slot: number): Buffer | undefined {
    return slot === NONE ? undefined : this.member.store.copyOf(slot);
  }
}

const readOptions = (options: SetOptions): WriteOptions => readArgument(() => writeOptions.read(options));

function readArgument<Value>(parse: () => Value): Value {
  try {
    return parse();
  } catch (error) {
    throw error instanceof Invalid ? new Problem('invalid_parameter', error.message) : error;
  }
}

/** Takes a cache's settings, and `maxMemory`. */
export function createCache(
  { maxMemory = defaultMaxMemory(), ...settings }: CacheOptions & { maxMemory?: number | string } = {},
  { now }: { now?: WallClock } = {},
): LocalCache {
  return asSettingsProblem('the cache', () => {
    const given = givenSettings.read(settings);
    if (given.origin !== undefined) throw new Invalid('needs the server: use buildApp.', ['origin']);
    const limits = {
      maxMemory: at('maxMemory', () => memoryLimit.read(maxMemory)),
      maxValueBytes: MAX_VALUE_BYTES,
    };
    const registry = new Registry({ ...limits, maxCaches: 1, autoCreate: false, defaults: {} }, now);
    return new LocalCache(registry, registry.create(NAME, given, 'api'));
  });
}
