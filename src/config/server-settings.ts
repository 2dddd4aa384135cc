import { defaultMaxMemory, memoryLimit } from '../caches/limits.js';
import type { GivenSettings } from '../caches/settings.js';
import {
  CACHE_FIELDS,
  cacheName,
  checkDataDir,
  checkFixedMemory,
  fixedMemoryOf,
  resolveSettings,
  visibleSettings,
} from '../caches/settings.js';
import { MAX_PEER_ID, membersOf, type PeerAddress } from '../client/ring.js';
import type { Field, Fields, Values } from '../fields/fields.js';
import {
  at,
  choice,
  entriesOf,
  flag,
  Invalid,
  integer,
  list,
  looseName,
  mapping,
  requiring,
  someText,
  withoutUnset,
} from '../fields/fields.js';
import { duration, size } from '../fields/units.js';
import type { Token } from '../http/access/settings.js';
import { anonymousField, tokenField } from '../http/access/settings.js';
import type { AppSettings } from '../http/routing/services.js';
import { FIXED_POLICIES } from '../policies/catalog.js';

const MIB = 2 ** 20;
const originLike = (example: string): Field<string> => ({
  schema: { type: 'string' },
  read(input) {
    const url = typeof input === 'string' && URL.canParse(input) ? new URL(input) : undefined;
    if (url !== undefined && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/` && !url.host.includes('*'))
      return url.origin;
    throw new Invalid(`must be an http or https address with no path or password, such as ${example}.`);
  },
});
const serverUrl = originLike('http://larder-0:8080');

const peerWithId = requiring({ url: serverUrl, id: integer(1, MAX_PEER_ID) }, ['url', 'id']);
const peerAddress: Field<PeerAddress> = {
  schema: {},
  read: (input) => (typeof input === 'object' ? peerWithId.read(input) : serverUrl.read(input)),
};

const MAX_PEERS = 256;

const belongsTo = (fields: () => Fields, advice: string) => (name: string) =>
  Object.keys(fields()).some((known) => looseName(known) === looseName(name)) ? advice : undefined;

const cacheInFile: Field<GivenSettings> = mapping(
  CACHE_FIELDS,
  belongsTo(
    (): Fields => SERVER_FIELDS,
    'It is a setting of the server: move it to the top level. A cache has maxEntries and maxBytes.',
  ),
);

const namedCaches: Field<Record<string, GivenSettings>> = {
  schema: { type: 'object' },
  read: (input) =>
    Object.fromEntries(
      entriesOf(input).map(([name, settings]) =>
        at(name, () => [cacheName.read(name), cacheInFile.read(settings ?? {})]),
      ),
    ),
};

const timeout = duration({ max: 86_400 });

/** These are the settings that a flag or a LARDER_* variable can give too. */
export const SIMPLE_FIELDS = {
  host: someText,
  port: integer(0, 65_535),
  maxMemory: memoryLimit,
  maxValueBytes: size(1, 256 * MIB),
  maxBatchBytes: size(1024, 64 * MIB),
  maxInflightBytes: size(64 * 1024),
  maxCaches: integer(1, 1024),
  maxConnections: integer(1, 1_000_000),
  autoCreate: flag,
  dataDir: someText,
  allowedHosts: list(someText),
  corsOrigins: list(originLike('https://app.example.com')),
  keepAliveTimeout: timeout,
  stallTimeout: timeout,
  requestTimeout: timeout,
  shutdownDelay: duration({ max: 3600, allowZero: true }),
  shutdownTimeout: timeout,
  logLevel: choice(['debug', 'info', 'warn', 'error', 'silent']),
  accessLog: flag,
  lane: flag,
  peers: list(peerAddress),
  self: serverUrl,
  proxy: serverUrl,
};

const SERVER_FIELDS = {
  ...SIMPLE_FIELDS,
  tls: requiring({ cert: someText, key: someText }, ['cert', 'key']),
  tokens: list(tokenField),
  anonymous: anonymousField,
  defaults: cacheInFile,
  caches: namedCaches,
};

export type GivenConfig = Values<typeof SERVER_FIELDS>;
export const givenConfig: Field<GivenConfig> = mapping(
  SERVER_FIELDS,
  belongsTo(() => CACHE_FIELDS, 'It is a setting of a cache: move it under defaults, or under a name in caches.'),
);

/** Durations are in seconds and sizes in bytes. */
export interface Config extends AppSettings {
  port: number;
}

/** A cache for each of the four founding policies, for a server with no configuration file. */
export const STARTER_CACHES: Record<string, GivenSettings> = Object.fromEntries(
  FIXED_POLICIES.filter((policy) => policy !== 's3-fifo').map((policy) => [policy, { policy }]),
);

export function resolveConfig(given: GivenConfig, starterCaches: Config['starterCaches'] = {}): Config {
  const maxMemory = given.maxMemory ?? defaultMaxMemory();
  const config: Config = {
    host: '127.0.0.1',
    port: 8080,
    maxMemory,
    maxValueBytes: 32 * MIB,
    maxBatchBytes: 8 * MIB,
    maxInflightBytes: Math.max(16 * MIB, Math.floor(maxMemory / 8)),
    maxCaches: 1024,
    maxConnections: 10_000,
    autoCreate: true,
    allowedHosts: [],
    corsOrigins: [],
    keepAliveTimeout: 72,
    stallTimeout: 10,
    // A balancer's health check needs time to notice.
    shutdownDelay: given.peers?.length ? 1 : 0,
    shutdownTimeout: 10,
    logLevel: 'info',
    accessLog: false,
    lane: true,
    peers: [],
    defaults: {},
    caches: {},
    ...withoutUnset(given),
    tokens: (given.tokens ?? []).map((entry, index) => ({ name: `token ${index + 1}`, ...entry })),
    starterCaches,
  };
  checkTokens(config.tokens);
  checkPeers(config);
  checkCaches(config);
  return config;
}

function checkTokens(tokens: Token[]): void {
  const repeated = tokens.findIndex((entry, index) => tokens.findIndex((other) => other.token === entry.token) < index);
  if (repeated >= 0) throw new Invalid('has the same secret as an earlier token.', ['tokens', repeated]);
}

function checkPeers({ peers, proxy, self }: Config): void {
  const members = membersOf(peers);
  if (peers.length === 0 && proxy !== undefined)
    throw new Invalid('needs peers: every server, this one too.', ['proxy']);
  if (peers.length > MAX_PEERS)
    throw new Invalid(`lists ${peers.length} servers; the limit is ${MAX_PEERS}.`, ['peers']);
  if (new Set(members.map(({ url }) => url)).size < peers.length) throw new Invalid('lists a server twice.', ['peers']);
  if (new Set(members.map(({ id }) => id)).size < peers.length)
    throw new Invalid('gives two servers one id. The id of a bare URL is its position, from 1.', ['peers']);
  if (self !== undefined && !members.some(({ url }) => url === self))
    throw new Invalid('must be one of the URLs in peers.', ['self']);
}

function checkCaches({ defaults, caches, starterCaches, maxMemory, maxCaches, dataDir }: Config): void {
  at('defaults', () => {
    if (defaults.origin !== undefined) throw new Invalid('belongs to one cache: move it under caches.', ['origin']);
    const settings = resolveSettings(defaults, {}, maxMemory);
    checkDataDir(settings, dataDir !== undefined);
    checkFixedMemory(fixedMemoryOf(settings), 0, maxMemory);
  });
  const all = Object.entries({ ...starterCaches, ...caches });
  if (all.length > maxCaches) throw new Invalid(`names ${all.length} caches; maxCaches is ${maxCaches}.`, ['caches']);
  let fixed = 0;
  for (const [name, given] of all) {
    at('caches', () =>
      at(name, () => {
        const settings = resolveSettings(given, defaults, maxMemory);
        checkDataDir(settings, dataDir !== undefined);
        const own = fixedMemoryOf(settings);
        checkFixedMemory(own, fixed, maxMemory);
        fixed += own;
      }),
    );
  }
}

/** Returns what a configuration means, with secrets masked. */
export function visibleConfig({ starterCaches, ...config }: Config): object {
  const visible = (given: GivenSettings) => visibleSettings(resolveSettings(given, config.defaults, config.maxMemory));
  const caches = Object.entries({ ...starterCaches, ...config.caches }).map(([name, given]) => [name, visible(given)]);
  return {
    ...Object.fromEntries(Object.keys(SERVER_FIELDS).map((name) => [name, config[name as keyof typeof config]])),
    tokens: config.tokens.map(({ name, access, caches }) => ({ name, token: '***', access, caches })),
    defaults: visible({}),
    caches: Object.fromEntries(caches),
  };
}
