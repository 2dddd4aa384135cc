import { isDeepStrictEqual } from 'node:util';
import type { Disks } from '../disk/disks.js';
import { at, Invalid, withoutUnset } from '../fields/fields.js';
import type { Log } from '../support/log.js';
import { Problem, quote } from '../support/problem.js';
import { ENTRIES_PER_YIELD, inSlices, type Work } from '../support/slices.js';
import { AdvisorManager } from './advice.js';
import { Budget } from './budget.js';
import { Cache } from './cache.js';
import type { SteadyClock, WallClock } from './clock.js';
import { steadyClockOf } from './clock.js';
import { repeat, trim } from './eviction.js';
import { invalidate } from './invalidation.js';
import type { CacheSettings, GivenSettings } from './settings.js';
import {
  cacheName,
  checkDataDir,
  checkFixedMemory,
  fixedMemoryOf,
  givenSettings,
  resolveSettings,
  visibleSettings,
  withoutForeign,
} from './settings.js';

export interface RegistryConfig {
  maxMemory: number;
  maxValueBytes: number;
  maxCaches: number;
  autoCreate: boolean;
  defaults: GivenSettings;
}

/** Where a cache came from: the configuration file, the starter set, PUT /caches/:ns, or a first write. */
export type Source = 'file' | 'starter' | 'api' | 'write';

export interface Member {
  readonly cache: Cache;
  readonly advisorManager: AdvisorManager;
  given: GivenSettings;
  source: Source;
}

/** Stores a definition made over the API, or with no settings its end. If it throws, the change is not made. */
export type SaveDefinition = (name: string, given?: GivenSettings) => void;

/** Which caches a server has, and their settings. */
export class Roster {
  readonly time: SteadyClock;
  readonly budget: Budget;
  readonly members = new Map<string, Member>();
  saveDefinition?: SaveDefinition;
  protected defaultSettings: CacheSettings;
  /** Disk caches that are dropped, and still have files. */
  private readonly leaving = new Set<string>();
  private drops = Promise.resolve();
  /** Changes of definition run one after another. */
  private changes: Promise<unknown> = Promise.resolve();

  constructor(
    protected config: RegistryConfig,
    now?: WallClock,
    readonly disks?: Disks,
  ) {
    this.time = steadyClockOf(now);
    this.budget = new Budget(config.maxMemory, config.maxValueBytes, this.time.now);
    this.defaultSettings = this.resolve({});
  }

  get caches(): Cache[] {
    return Array.from(this.members.values(), (member) => member.cache);
  }

  find(name: string): Cache | undefined {
    return this.members.get(name)?.cache;
  }

  require(name: string): Cache {
    return this.memberOf(name).cache;
  }

  memberOf(name: string): Member {
    const member = this.members.get(name);
    if (member === undefined) throw cacheNotFound(name);
    return member;
  }

  /** Adds a cache. Throws an Invalid for wrong settings. */
  create(name: string, given: GivenSettings, source: Source): Cache {
    const settings = this.resolve(given);
    this.checkCapacity(settings);
    this.checkNotLeaving(name);
    this.disks?.setAsideUnclaimed(name);
    const cache = new Cache(name, settings, this.budget, this.time, this.disks);
    const advisorManager = new AdvisorManager(cache, this.budget);
    this.members.set(name, { cache, advisorManager, given, source });
    advisorManager.review();
    return cache;
  }

  /** Adds a cache that was there before, if today's limits still allow it. */
  restore(name: string, given: unknown, source: Source, log: Log): Cache | undefined {
    try {
      return asSettingsProblem(name, () => this.create(cacheName.read(name), givenSettings.read(given), source));
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      log.warn({ cache: name }, `cache left out: ${error.message}`);
      return undefined;
    }
  }

  /** Creates a cache, or changes the settings named and keeps the rest. An undefined setting goes back to its default. */
  configure(name: string, changes: GivenSettings): Promise<{ cache: Cache; created: boolean }> {
    return this.enqueue(async () => {
      if (!this.members.has(name)) {
        this.checkNotLeaving(name);
        const planned = asSettingsProblem(name, () => this.plan(undefined, changes));
        await inSlices(this.budget.evictFor(() => fixedMemoryOf(planned.settings)));
      }
      const member = this.members.get(name);
      const { given, settings } = asSettingsProblem(name, () => this.plan(member, changes));
      if (member?.source !== 'file') this.saveDefinition?.(name, given);
      const cache = await this.apply(name, given, settings, member?.source === 'file' ? 'file' : 'api');
      await inSlices(this.evictToFit());
      return { cache, created: member === undefined };
    });
  }

  /**
   * Takes the caches and the defaults of a configuration file, as a restart would, except that no cache is dropped.
   * If any of it cannot be applied, it rejects and nothing has changed.
   */
  reload(caches: Record<string, GivenSettings>, defaults: GivenSettings): Promise<void> {
    return this.enqueue(async () => {
      const plans = this.planAll(caches, defaults);
      this.config = { ...this.config, defaults };
      this.defaultSettings = this.resolve({});
      for (const { name, given, settings } of plans) {
        await this.apply(name, given, settings, Object.hasOwn(caches, name) ? 'file' : this.memberOf(name).source);
      }
      await inSlices(this.evictToFit());
    });
  }

  async drop(name: string): Promise<void> {
    const { dropped } = await this.enqueue(async () => {
      const cache = this.require(name);
      this.saveDefinition?.(name);
      const dropped = inSlices(this.discard(cache)).then(() => cache.storage.settled());
      // Other changes need the memory that it frees, but need not wait for a disk.
      if (cache.disk === undefined) await dropped;
      else this.drops = Promise.allSettled([this.drops, dropped]).then(() => {});
      return { dropped };
    });
    await dropped;
  }

  /** Takes a cache out of service at once, then frees it. */
  *discard(cache: Cache): Work {
    this.members.delete(cache.name);
    cache.dropped = true;
    if (cache.disk !== undefined) this.leaving.add(cache.name);
    yield* invalidate(cache, { prefix: '' });
    if (cache.disk !== undefined) yield cache.disk.removeFolder();
    this.leaving.delete(cache.name);
    cache.close();
  }

  /** Evicts until all caches together fit maxMemory. */
  *evictToFit(): Work {
    this.budget.rankAgain();
    while (this.budget.evictToFit(this.budget.target, ENTRIES_PER_YIELD)) yield;
  }

  /** Resolves when no change of definition is under way, and no work on disk. */
  async rest(): Promise<void> {
    await this.changes;
    await this.drops;
    await Promise.all(this.caches.map((cache) => cache.disk?.rest()));
  }

  private async apply(name: string, given: GivenSettings, settings: CacheSettings, source: Source): Promise<Cache> {
    const member = this.members.get(name);
    if (member === undefined) return this.create(name, given, source);
    Object.assign(member, { given, source });
    const { cache } = member;
    if (settings.storage === cache.settings.storage) {
      if (!isDeepStrictEqual(settings, cache.settings)) await inSlices(reconfigure(member, settings, this.budget));
      return cache;
    }
    // It is empty, so a new one takes its place.
    await inSlices(this.discard(cache));
    return this.create(name, given, source);
  }

  private checkNotLeaving(name: string): void {
    if (this.leaving.has(name))
      throw new Problem('busy', `The files of ${name} are still being removed. Try again shortly.`);
  }

  private enqueue<Result>(change: () => Promise<Result>): Promise<Result> {
    const result = this.changes.then(change);
    this.changes = result.catch(() => {});
    return result;
  }

  private resolve(given: GivenSettings): CacheSettings {
    return resolveSettings(given, this.config.defaults, this.config.maxMemory);
  }

  private plan(member: Member | undefined, changes: GivenSettings): { given: GivenSettings; settings: CacheSettings } {
    const current = member?.cache.settings;
    const { origin: _, originHeaders: __, ...allowed } = changes;
    // A description can be sent back as it came, masked.
    for (const name of ['origin', 'originHeaders'] as const) {
      if (name in changes && !isDeepStrictEqual(changes[name], current && visibleSettings(current)[name]))
        throw new Invalid('can be set only in the configuration file.', [name]);
    }
    const policy = ('policy' in changes ? changes.policy : current?.policy) ?? this.defaultSettings.policy;
    const given = withoutUnset({ ...withoutForeign(member?.given ?? {}, policy), ...allowed });
    const settings = this.resolve(given);
    this.checkCapacity(settings, member?.cache);
    if (member !== undefined) checkChange(member.cache, settings);
    return { given, settings };
  }

  /** Caches that are there come first, as they may give up room that the new ones need. */
  private planAll(caches: Record<string, GivenSettings>, defaults: GivenSettings) {
    const { maxMemory, maxCaches } = this.config;
    const names = new Set([...this.members.keys(), ...Object.keys(caches)]);
    if (names.size > maxCaches) throw tooManyCaches(maxCaches);
    let fixed = 0;
    return Array.from(names, (name) =>
      asSettingsProblem(name, () =>
        at(name, () => {
          this.checkNotLeaving(name);
          const member = this.members.get(name);
          const given = Object.hasOwn(caches, name) ? caches[name] : (member as Member).given;
          const settings = resolveSettings(given, defaults, maxMemory);
          checkDataDir(settings, this.disks !== undefined);
          checkFixedMemory(fixedMemoryOf(settings), fixed, maxMemory);
          fixed += fixedMemoryOf(settings);
          if (member !== undefined) checkChange(member.cache, settings);
          return { name, given, settings };
        }),
      ),
    );
  }

  private checkCapacity(settings: CacheSettings, existing?: Cache): void {
    const { maxCaches, maxMemory } = this.config;
    if (existing === undefined && this.members.size >= maxCaches) throw tooManyCaches(maxCaches);
    checkDataDir(settings, this.disks !== undefined);
    checkFixedMemory(fixedMemoryOf(settings), this.budget.fixedBytes - (existing?.fixedMemory ?? 0), maxMemory);
  }
}

function tooManyCaches(limit: number): Problem {
  return new Problem('too_many_caches', `The server has ${limit} caches, which is its limit. Drop one first.`);
}

/** Throws for settings that the entries stand in the way of. */
function checkChange({ name, settings: current, expiry, store }: Cache, settings: CacheSettings): void {
  if (settings.storage !== current.storage && store.size > 0)
    throw new Problem('settings_conflict', `storage cannot change while ${name} has entries. Invalidate them first.`);
  if (settings.clock !== current.clock && expiry.size > 0)
    throw new Problem(
      'settings_conflict',
      `clock cannot change while entries of ${name} have deadlines on it. Invalidate them first.`,
    );
}

/** The old policy chooses what stays under the new limits, since it knows the entries. */
function* reconfigure({ cache, advisorManager }: Member, settings: CacheSettings, budget: Budget): Work {
  cache.applySettings(settings);
  yield* trim(cache);
  yield* repeat(() => cache.ordering.step());
  yield* budget.evictFor(() => cache.ordering.bytesToChange(settings.policy, settings), cache);
  cache.changePolicy(settings.policy, settings);
  yield* repeat(() => {
    budget.evictToFit(budget.target, 1);
    return cache.ordering.step();
  });
  advisorManager.review();
}

export function cacheNotFound(name: string): Problem {
  return new Problem('cache_not_found', `There is no cache ${quote(name)}. Create it with PUT /caches/${name}.`);
}

export function asSettingsProblem<Result>(name: string, read: () => Result): Result {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof Invalid)) throw error;
    throw new Problem(
      'invalid_settings',
      error.path.length > 0 ? error.message : `The definition of ${name} ${error.reason}`,
    );
  }
}
