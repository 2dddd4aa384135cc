import { isDeepStrictEqual } from 'node:util';
import type { Disks } from '../disk/disks.js';
import { diskProblem } from '../disk/system.js';
import type { Log } from '../support/log.js';
import { Problem, quote } from '../support/problem.js';
import type { Work } from '../support/slices.js';
import { ENTRIES_PER_YIELD, inSlices } from '../support/slices.js';
import { AdvisorManager } from './advice.js';
import { Budget } from './budget.js';
import { Cache } from './cache.js';
import type { SteadyClock, WallClock } from './clock.js';
import { steadyClockOf } from './clock.js';
import type { Definition, Plan, RegistryConfig, Source } from './definitions.js';
import { asSettingsProblem, planCache, planChanges, planReload } from './definitions.js';
import { repeat, trim } from './eviction.js';
import { invalidate } from './invalidation.js';
import { recover } from './recovery.js';
import type { CacheSettings, GivenSettings } from './settings.js';
import { cacheName, fixedMemoryOf, givenSettings, resolveSettings } from './settings.js';

export interface Member extends Definition {
  readonly cache: Cache;
  readonly advisorManager: AdvisorManager;
}

/** Keeps what must outlast a crash. A change is made only after it has been saved. */
export interface DefinitionStore {
  /** Saves a definition that was made over the API. Without `given`, it forgets the cache. */
  saveDefinition(name: string, given?: GivenSettings): Promise<void>;
  saveClock(name: string, now: number): Promise<void>;
  savedClock(name: string): number;
}

/**
 * The caches of one server, and their life cycle. Creating, reconfiguring, reloading and dropping run one at a time.
 * Each checks and applies its definitions without a wait between, so no request can come between the two.
 */
export class Registry {
  readonly time: SteadyClock;
  readonly budget: Budget;
  /** The open caches. */
  readonly members = new Map<string, Member>();
  defaultSettings: CacheSettings;
  definitionStore?: DefinitionStore;
  /** The names whose folders are being opened or removed. Changes to their entries are refused until then. */
  private readonly transitions = new Map<string, Promise<unknown>>();
  private queue: Promise<unknown> = Promise.resolve();

  constructor(
    public config: RegistryConfig,
    now?: WallClock,
    readonly disks?: Disks,
  ) {
    this.time = steadyClockOf(now);
    this.budget = new Budget(config.maxMemory, config.maxValueBytes, this.time.now);
    this.defaultSettings = resolveSettings({}, config.defaults, config.maxMemory);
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

  /** Returns the settings of a cache, or those that a first write would give it. */
  settingsOf(name: string): CacheSettings {
    return this.find(name)?.settings ?? this.defaultSettings;
  }

  /** Whether a cache, or the one that a first write would create, reads and writes values without a wait. */
  isImmediate(name: string): boolean {
    return this.find(name)?.storage.isImmediate ?? this.defaultSettings.storage === 'memory';
  }

  /** Returns the cache that a change is for, or undefined if a first write would create it. */
  findForChange(name: string): Cache | undefined {
    const cache = this.find(name);
    if (cache !== undefined) return cache;
    if (this.transitions.has(name))
      throw new Problem('busy', `The files of ${name} are being opened or removed. Try again shortly.`);
    // The change will never reach a folder that is kept under this name, so that must not be opened again.
    this.disks?.setAsideUnclaimed(name);
    if (!this.config.autoCreate) throw cacheNotFound(name);
    return undefined;
  }

  requireForChange(name: string): Cache {
    return this.findForChange(name) ?? this.require(name);
  }

  findOrCreate(name: string): Cache {
    const existing = this.findForChange(name);
    if (existing !== undefined) return existing;
    const cache = asSettingsProblem(name, () => this.create(name, {}, 'write'));
    // Background maintenance evicts the rest.
    this.budget.evictToFit(this.budget.target, ENTRIES_PER_YIELD);
    return cache;
  }

  /** Adds an empty cache at once. It throws Invalid for wrong settings. */
  create(name: string, given: GivenSettings, source: Source): Cache {
    const plan = planCache(this, name, given, source);
    return this.open(this.build(plan), plan);
  }

  /** Adds a cache that an earlier process had, if today's limits still allow it. */
  restore(name: string, given: unknown, source: Source, log: Log): Cache | undefined {
    try {
      return asSettingsProblem(name, () => this.create(cacheName.read(name), givenSettings.read(given), source));
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      log.warn({ cache: name }, `cache left out: ${error.message}`);
      return undefined;
    }
  }

  /** Creates a cache, or changes the settings that are named and keeps the rest. */
  configure(name: string, changes: GivenSettings): Promise<{ cache: Cache; created: boolean }> {
    return this.enqueue([name], async () => {
      const before = this.members.get(name);
      const { given, settings, source } = planChanges(this, name, changes);
      const store = source === 'file' ? undefined : this.definitionStore;
      await store?.saveDefinition(name, given);
      if (before === undefined) await inSlices(this.budget.evictFor(() => fixedMemoryOf(settings)));
      let applied: Promise<void>;
      try {
        // A write during the waits above may stand in the way, so the plan is checked again.
        applied = this.apply([planChanges(this, name, changes)]);
      } catch (error) {
        await store?.saveDefinition(name, before?.source === 'api' ? before.given : undefined);
        throw error;
      }
      await applied;
      return { cache: this.require(name), created: before === undefined };
    });
  }

  /** Applies a configuration file as a restart would, except that no cache is dropped. If it is refused, nothing changes. */
  reload(caches: Record<string, GivenSettings>, defaults: GivenSettings): Promise<void> {
    return this.enqueue(Object.keys(caches), () => {
      const applied = this.apply(planReload(this, caches, defaults));
      this.config = { ...this.config, defaults };
      this.defaultSettings = resolveSettings({}, defaults, this.config.maxMemory);
      return applied;
    });
  }

  async drop(name: string): Promise<void> {
    const { closed } = await this.enqueue([name], async () => {
      const cache = this.require(name);
      await this.definitionStore?.saveDefinition(name);
      const closed = this.close(cache);
      // Later changes need the memory that this frees, but they need not wait for a disk.
      if (cache.storage.isImmediate) await closed;
      return { closed };
    });
    await closed;
  }

  /** Saves a manual clock's new time before the cache is told of it, so that no crash can set it back. */
  async saveClock({ name, clock }: Cache, now: number | undefined): Promise<void> {
    if (clock.manual && now !== undefined && now > clock.manualNow) await this.definitionStore?.saveClock(name, now);
  }

  /** Takes a cache out of service at once, and then frees it. */
  *discard(cache: Cache): Work {
    if (this.find(cache.name) === cache) this.members.delete(cache.name);
    cache.state = 'closing';
    yield* invalidate(cache, { prefix: '' });
    yield cache.storage.destroy();
    cache.close();
  }

  /** Evicts until all caches together fit in maxMemory. */
  *evictToFit(): Work {
    this.budget.rankAgain();
    while (this.budget.evictToFit(this.budget.target, ENTRIES_PER_YIELD)) yield;
  }

  /** Resolves when no change of definition and no work on disk is under way. */
  async idle(): Promise<void> {
    await this.queue;
    await Promise.all(this.transitions.values());
    await Promise.all(this.caches.map((cache) => cache.storage.idle()));
  }

  /** Applies the plans before it returns. The promise is for the slow work that follows from them. */
  private apply(plans: Plan[]): Promise<void> {
    const steps: (() => Promise<unknown>)[] = [];
    for (const { name, settings } of plans) if (settings.storage !== 'disk') this.disks?.setAsideUnclaimed(name);
    for (const plan of plans) {
      const member = this.members.get(plan.name);
      if (member?.cache.settings.storage === plan.settings.storage) {
        Object.assign(member, { given: plan.given, source: plan.source });
        if (isDeepStrictEqual(plan.settings, member.cache.settings)) continue;
        member.cache.applySettings(plan.settings);
        steps.push(() => inSlices(adapt(member)));
        continue;
      }
      // A cache that changes its storage is empty, so a new one takes its place.
      const closed = member && this.close(member.cache);
      const cache = this.build(plan);
      cache.setTime(member?.cache.clock.manualNow ?? 0);
      const opened = this.disks?.claim(plan.name) ? this.reopen(cache, plan) : void this.open(cache, plan);
      steps.push(() => Promise.all([closed, opened]));
    }
    return this.runSteps(steps);
  }

  private async runSteps(steps: (() => Promise<unknown>)[]): Promise<void> {
    for (const step of steps) await step();
    await inSlices(this.evictToFit());
    this.disks?.warnIfTooSmall();
  }

  private build({ name, settings }: Plan): Cache {
    return new Cache(name, settings, this.budget, this.time, this.disks);
  }

  private open(cache: Cache, { given, source }: Definition): Cache {
    const advisorManager = new AdvisorManager(cache, this.budget);
    cache.state = 'open';
    cache.setTime(this.definitionStore?.savedClock(cache.name) ?? 0);
    this.members.set(cache.name, { cache, advisorManager, given, source });
    advisorManager.review();
    return cache;
  }

  /** Opens a disk cache with the entries of the folder that was kept for it. */
  private reopen(cache: Cache, plan: Plan): Promise<void> {
    const fail = async (error: unknown) => {
      await inSlices(this.discard(cache));
      this.disks?.keepUnclaimed(cache.name);
      throw diskProblem(error);
    };
    return this.track(
      cache.name,
      inSlices(recover(cache)).then(() => void this.open(cache, plan), fail),
    );
  }

  private close(cache: Cache): Promise<void> {
    const closed = inSlices(this.discard(cache)).then(() => cache.storage.settled());
    return cache.storage.isImmediate ? closed : this.track(cache.name, closed);
  }

  private track(name: string, transition: Promise<void>): Promise<void> {
    const end = () => this.transitions.delete(name);
    this.transitions.set(name, transition.then(end, end));
    return transition;
  }

  /** Runs a change after those before it, and after the folders of `names` have been opened or removed. */
  private async enqueue<Result>(names: string[], change: () => Promise<Result>): Promise<Result> {
    const transitions = () => Promise.all(names.map((name) => this.transitions.get(name)));
    if (this.transitions.size > 0) await transitions();
    const result = this.queue.then(transitions).then(change);
    this.queue = result.catch(() => {});
    return result;
  }
}

/** Brings a cache within its new settings. The old policy chooses what stays, since it knows the entries. */
function* adapt({ cache, advisorManager }: Member): Work {
  const { budget, ordering, settings } = cache;
  yield* trim(cache);
  yield* repeat(() => ordering.step());
  yield* budget.evictFor(
    () => ordering.bytesToChange(settings.policy, settings, budget.maxUncountedBytes),
    cache.share,
  );
  cache.changePolicy(settings.policy, settings);
  yield* repeat(() => {
    budget.evictToFit(budget.target, 1);
    return ordering.step();
  });
  advisorManager.review();
  yield cache.storage.settled();
}

export function cacheNotFound(name: string): Problem {
  return new Problem('cache_not_found', `There is no cache ${quote(name)}. Create it with PUT /caches/${name}.`);
}
