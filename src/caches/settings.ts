import { ADVISOR_BYTES } from '../advisor/advisor.js';
import type { Field, Values, Written } from '../fields/fields.js';
import {
  anyText,
  choice,
  described,
  flag,
  Invalid,
  integer,
  list,
  looseName,
  mapping,
  textLike,
  withoutUnset,
} from '../fields/fields.js';
import { headerMap } from '../fields/header-map.js';
import { duration, size, timeToLive } from '../fields/units.js';
import { UrlTemplate } from '../fields/url-template.js';
import {
  defaultPolicySettings,
  fixedBytesOf,
  POLICY_NAMES,
  type PolicyName,
  settingsOwnedBy,
} from '../policies/catalog.js';
import type { PolicySettings } from '../policies/policy.js';

export const MAX_ENTRIES = 100_000_000;
const DEFAULT_MAX_ENTRIES = 1_000_000;
const MAX_FILTER_SLOTS = 2 ** 28;
const EMPTY_CACHE_BYTES = 2048;
/** This is the share of maxMemory that filters and advisors may take, so that some is always left for entries. */
const MAX_FIXED_SHARE = 0.75;

const PROTOCOLS = ['turborepo', 'nx', 'webdav', 'bazel'] as const;
export type ProtocolName = (typeof PROTOCOLS)[number];

export const cacheName = textLike(
  /^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$/,
  'a cache name: up to 64 letters, digits, dots, hyphens and underscores, starting with a letter or digit',
);

const originUrl: Field<string> = {
  schema: anyText.schema,
  read: (input) => new UrlTemplate(anyText.read(input)).text,
};

const OTHER_NAMES: [name: RegExp, advice: string][] = [
  [
    /^(allkeys|volatile)?lru$/,
    'For LRU, use priority-expiry: without priorities, it evicts the least recently used entry.',
  ],
  [/^fifo$/, 'For FIFO, use heaped: it evicts the oldest entry.'],
  [/lfu$|^(arc|lirs|sieve)$/, 'To keep what is read most often, use auto or s3-fifo.'],
];
const anyPolicy = choice(POLICY_NAMES);
const policyName: Field<PolicyName> = {
  schema: anyPolicy.schema,
  read(input) {
    const advice = typeof input === 'string' && OTHER_NAMES.find(([name]) => name.test(looseName(input)))?.[1];
    if (advice) throw new Invalid(`must be one of ${POLICY_NAMES.join(', ')}. ${advice}`);
    return anyPolicy.read(input);
  },
};

export const CACHE_FIELDS = {
  policy: described('The eviction policy.', policyName),
  maxEntries: described('The most entries it holds.', integer(1, MAX_ENTRIES)),
  maxBytes: described('The most bytes that its entries take, bookkeeping included.', size(1)),
  maxValueBytes: described('The largest value that it takes.', size(1)),
  ttl: described('How long an entry lives unless its write says otherwise, or `never`.', timeToLive),
  storage: described(
    'Where the values are. disk needs maxBytes, and the server a dataDir.',
    choice(['memory', 'disk']),
  ),
  protocol: described("A build tool whose own requests are served under the cache's URL.", choice(PROTOCOLS)),
  seed: described('Makes random choices repeatable.', integer(0, Number.MAX_SAFE_INTEGER)),
  clock: described('With `manual`, time is the last `now` given to /evict.', choice(['wall', 'manual'])),
  advisor: described('Estimate how every policy would do on this traffic.', flag),
  base: described('common-cache: level l holds base^l entries.', integer(2, 2 ** 32)),
  shrink: described('common-cache: whether a read may discard an entry.', flag),
  bucketSize: described('cuckoo: slots in a bucket.', integer(1, 64)),
  fingerprintBits: described('cuckoo: bits in a fingerprint.', choice([8, 16, 32])),
  maxKicks: described('cuckoo: relocations tried before a slot is overwritten.', integer(0, 1000)),
  filterSlots: described('cuckoo: slots in the filter.', integer(1, MAX_FILTER_SLOTS)),
  refreshOnRead: described('heaped: whether a read makes an entry the newest.', flag),
  origin: described('A URL with {key} that misses are loaded from. Set in the configuration file only.', originUrl),
  originHeaders: described(
    'Headers sent with every load. Set in the configuration file only, and shown masked.',
    headerMap,
  ),
  originFreshness: described(
    "Whether the origin's headers decide how long an answer is fresh. Default: if there is no ttl.",
    flag,
  ),
  notFoundTtl: described('How long it is remembered that the origin has no such key.', duration({ allowZero: true })),
  originNotFound: described('The statuses of the origin that mean that it has no such key.', list(integer(400, 499))),
  originTimeout: described('How long the origin may be silent during a load.', duration({ max: 3600 })),
  originConcurrency: described('The most loads under way at once.', integer(1, 1024)),
  staleWhileRevalidate: described(
    'How long an expired entry is served while it is reloaded.',
    duration({ allowZero: true }),
  ),
  staleIfError: described('How long an expired entry is served when the origin fails.', duration({ allowZero: true })),
};

/** These are only the settings that the user gave, with no defaults filled in. */
export type GivenSettings = Values<typeof CACHE_FIELDS>;
export type CacheOptions = Written<GivenSettings>;
export const givenSettings = mapping(CACHE_FIELDS);

export interface CacheSettings extends PolicySettings {
  policy: PolicyName;
  maxEntries: number;
  maxBytes: number;
  maxValueBytes?: number;
  /** Like every duration here, this is in seconds. Infinity means never. */
  ttl: number;
  storage: 'memory' | 'disk';
  protocol?: ProtocolName;
  seed?: number;
  clock: 'wall' | 'manual';
  /** If this is left out under `auto`, the advisor starts when it is first asked. */
  advisor?: boolean;
  origin?: string;
  originHeaders?: Record<string, string>;
  originFreshness: boolean;
  notFoundTtl?: number;
  originNotFound: number[];
  originTimeout: number;
  originConcurrency: number;
  staleWhileRevalidate: number;
  staleIfError: number;
}

const ORIGIN_SETTINGS = [
  'originHeaders',
  'originFreshness',
  'notFoundTtl',
  'originNotFound',
  'originTimeout',
  'originConcurrency',
  'staleWhileRevalidate',
  'staleIfError',
] as const;

/** Leaves out what belongs to policies other than `policy`. */
export function withoutForeign(given: GivenSettings, policy: PolicyName): GivenSettings {
  const kept = withoutUnset(given);
  for (const other of POLICY_NAMES) if (other !== policy) for (const name of settingsOwnedBy(other)) delete kept[name];
  return kept;
}

/** Fills in `defaults` and the built-in values, and checks that the settings go together. */
export function resolveSettings(own: GivenSettings, defaults: GivenSettings, maxMemory: number): CacheSettings {
  const policy = own.policy ?? defaults.policy ?? 'priority-expiry';
  const given = { ...withoutForeign(defaults, policy), ...withoutUnset(own) };
  checkCombination(given, policy);
  const maxEntries = given.maxEntries ?? DEFAULT_MAX_ENTRIES;
  const policySettings = defaultPolicySettings(maxEntries);
  // The default of a million entries was not the user's choice, so its filter must not fill a small server.
  const filterLimit = given.maxEntries === undefined ? 2 ** Math.floor(Math.log2(maxMemory / 64)) : MAX_FILTER_SLOTS;
  return {
    ...policySettings,
    filterSlots: Math.min(policySettings.filterSlots, filterLimit),
    maxBytes: Infinity,
    storage: 'memory',
    clock: 'wall',
    originFreshness: given.ttl === undefined,
    originNotFound: [404, 410],
    originTimeout: 10,
    originConcurrency: 64,
    staleWhileRevalidate: 0,
    staleIfError: 0,
    ...given,
    policy,
    maxEntries,
    ttl: typeof given.ttl === 'number' ? given.ttl : Infinity,
    advisor: given.advisor ?? (policy === 'auto' ? undefined : false),
  };
}

function checkCombination(given: GivenSettings, policy: PolicyName): void {
  for (const owner of POLICY_NAMES) {
    const foreign = owner === policy ? undefined : settingsOwnedBy(owner).find((name) => name in given);
    if (foreign === undefined) continue;
    const own = settingsOwnedBy(policy).join(', ') || 'none of its own';
    throw new Invalid(`is a setting of ${owner}, but the policy is ${policy}, which takes ${own}.`, [foreign]);
  }
  if (given.storage === 'disk' && given.maxBytes === undefined)
    throw new Invalid('needs maxBytes when it is disk.', ['storage']);
  const orphan = given.origin === undefined ? ORIGIN_SETTINGS.find((name) => name in given) : undefined;
  if (orphan !== undefined) throw new Invalid('needs an origin, which the configuration file sets.', [orphan]);
  if (given.origin !== undefined && given.clock === 'manual')
    throw new Invalid('must be wall with an origin.', ['clock']);
}

export function checkDataDir({ storage }: CacheSettings, hasDataDir: boolean): void {
  if (storage === 'disk' && !hasDataDir)
    throw new Invalid('needs a server with a dataDir when it is disk.', ['storage']);
}

/** Returns the memory that a cache takes with no entry in it. */
export function fixedMemoryOf(settings: CacheSettings, policyBytes = fixedBytesOf(settings.policy, settings)): number {
  return EMPTY_CACHE_BYTES + policyBytes + (settings.advisor ? ADVISOR_BYTES : 0);
}

export function checkFixedMemory(own: number, others: number, maxMemory: number): void {
  if (own + others <= maxMemory * MAX_FIXED_SHARE) return;
  throw new Invalid(
    `needs ${own} bytes before any entry is stored, and the other caches ${others}: over three quarters of ` +
      `maxMemory (${maxMemory}). Lower maxEntries or filterSlots, turn the advisor off, or raise maxMemory.`,
  );
}

/** Returns the settings that apply, in a form that reads back as the same settings, and with no secret. */
export function visibleSettings(settings: CacheSettings): GivenSettings {
  const { maxBytes, ttl, origin, originHeaders } = settings;
  const visible: GivenSettings = {
    ...withoutForeign(settings as GivenSettings, settings.policy),
    maxBytes: maxBytes === Infinity ? undefined : maxBytes,
    ttl: ttl === Infinity ? undefined : ttl,
    advisor: settings.advisor ?? true,
    origin: origin === undefined ? undefined : new UrlTemplate(origin).masked,
    originHeaders: originHeaders && Object.fromEntries(Object.keys(originHeaders).map((name) => [name, '***'])),
  };
  if (origin === undefined) for (const name of ORIGIN_SETTINGS) delete visible[name];
  const names = Object.keys(CACHE_FIELDS) as (keyof GivenSettings)[];
  return withoutUnset(Object.fromEntries(names.map((name) => [name, visible[name]])));
}
