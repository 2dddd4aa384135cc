import { isDeepStrictEqual } from 'node:util';
import { at, Invalid, withoutUnset } from '../fields/fields.js';
import { Problem } from '../support/problem.js';
import type { Cache } from './cache.js';
import type { CacheSettings, GivenSettings } from './settings.js';
import {
  checkDataDir,
  checkFixedMemory,
  fixedMemoryOf,
  resolveSettings,
  visibleSettings,
  withoutForeign,
} from './settings.js';

// These functions work out what a change of definition would come to. They throw if it is refused, and change nothing.

export interface RegistryConfig {
  maxMemory: number;
  maxValueBytes: number;
  maxCaches: number;
  autoCreate: boolean;
  defaults: GivenSettings;
}

/** Where a cache came from: the configuration file, the starter set, PUT /caches/:ns, or a first write. */
export type Source = 'file' | 'starter' | 'api' | 'write';

export interface Definition {
  given: GivenSettings;
  source: Source;
}

/** A definition with its defaults filled in, checked and ready to be applied. */
export interface Plan extends Definition {
  name: string;
  settings: CacheSettings;
}

type Current = Definition & { cache: Cache };

/** What a plan depends on. */
export interface PlanContext {
  readonly config: RegistryConfig;
  readonly members: ReadonlyMap<string, Current>;
  readonly budget: { fixedBytes: number };
  readonly disks?: object;
}

export function planCache(context: PlanContext, name: string, given: GivenSettings, source: Source): Plan {
  const { config, members, budget, disks } = context;
  const current = members.get(name)?.cache;
  const settings = resolveSettings(given, config.defaults, config.maxMemory);
  if (current === undefined) checkCount(members.size + 1, config);
  checkDataDir(settings, disks !== undefined);
  checkFixedMemory(fixedMemoryOf(settings), budget.fixedBytes - (current?.fixedMemory ?? 0), config.maxMemory);
  if (current !== undefined) checkEntriesAllow(current, settings);
  return { name, given, settings, source };
}

/** Plans a change of the named settings over the API. An undefined setting goes back to its default. */
export function planChanges(context: PlanContext, name: string, changes: GivenSettings): Plan {
  return asSettingsProblem(name, () => {
    const member = context.members.get(name);
    const current = member?.cache.settings;
    const { origin: _, originHeaders: __, ...allowed } = member ? withoutEchoes(changes, member) : changes;
    // A description may be sent back as it came, with its secrets masked.
    for (const setting of ['origin', 'originHeaders'] as const) {
      if (setting in changes && !isDeepStrictEqual(changes[setting], current && visibleSettings(current)[setting]))
        throw new Invalid('can be set only in the configuration file.', [setting]);
    }
    const { defaults, maxMemory } = context.config;
    const policy =
      ('policy' in changes ? changes.policy : current?.policy) ?? resolveSettings({}, defaults, maxMemory).policy;
    const given = withoutUnset({ ...withoutForeign(member?.given ?? {}, policy), ...allowed });
    return planCache(context, name, given, member?.source === 'file' ? 'file' : 'api');
  });
}

/** When a whole description comes back, what was derived and is unchanged stays derived. */
function withoutEchoes(changes: GivenSettings, { cache, given }: Current): GivenSettings {
  const shown: Record<string, unknown> = visibleSettings(cache.settings);
  if (!Object.keys(shown).every((name) => name in changes)) return changes;
  const { policy = cache.settings.policy } = changes;
  const applicable = withoutForeign(shown, policy);
  const isEcho = ([name, value]: [string, unknown]) =>
    name in shown && isDeepStrictEqual(value, shown[name]) && !(name in given && name in applicable);
  return Object.fromEntries(Object.entries(changes).filter((change) => !isEcho(change)));
}

/** Plans a reload: every cache that exists, and every cache in the file, under the file's defaults. */
export function planReload(
  context: PlanContext,
  caches: Record<string, GivenSettings>,
  defaults: GivenSettings,
): Plan[] {
  const { config, members, disks } = context;
  const definitions = new Map<string, Definition>(members);
  for (const [name, given] of Object.entries(caches)) definitions.set(name, { given, source: 'file' });
  checkCount(definitions.size, config);
  let fixed = 0;
  const plan = (name: string, { given, source }: Definition): Plan => {
    const settings = resolveSettings(given, defaults, config.maxMemory);
    checkDataDir(settings, disks !== undefined);
    checkFixedMemory(fixedMemoryOf(settings), fixed, config.maxMemory);
    fixed += fixedMemoryOf(settings);
    const current = members.get(name)?.cache;
    if (current !== undefined) checkEntriesAllow(current, settings);
    return { name, given, settings, source };
  };
  return Array.from(definitions, ([name, definition]) =>
    asSettingsProblem(name, () => at(name, () => plan(name, definition))),
  );
}

function checkCount(count: number, { maxCaches }: RegistryConfig): void {
  if (count > maxCaches)
    throw new Problem('too_many_caches', `The server has ${maxCaches} caches, which is its limit. Drop one first.`);
}

function checkEntriesAllow({ name, settings: current, expiry, store }: Cache, settings: CacheSettings): void {
  if (settings.storage !== current.storage && store.size > 0)
    throw new Problem('settings_conflict', `storage cannot change while ${name} has entries. Invalidate them first.`);
  if (settings.clock !== current.clock && expiry.size > 0)
    throw new Problem(
      'settings_conflict',
      `clock cannot change while entries of ${name} have deadlines on it. Invalidate them first.`,
    );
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
