import { Random } from '../../src/support/random.js';
import { runScenario, SCENARIO_COLUMNS, SCENARIOS } from '../scenarios.js';
import { Api, cacheSettings, keyOf } from '../support/requests.js';
import { printTable, whole } from '../support/script.js';
import { startLarder, startPeer, startRedis, startWebdis } from '../support/servers.js';
import { zipf } from '../support/zipf.js';
import { alternate, judge, type Run, SERVER_CORE } from './run.js';
import { type Contender, type Plan, runWrk } from './wrk.js';

const WEBDIS = 'Webdis + Redis';
const BARE = 'bare node:http';
const FASTIFY_LRU = 'Fastify + lru-cache';
const KEYS = 10_000;
const ROOMY = 1_000_000;
const VALUE = 'v'.repeat(256);
const WARM_UP_SECONDS = 2;
const random = new Random(1);
const someKeys = (count: number) => Array.from({ length: count }, () => keyOf(random.below(KEYS)));

async function larder(settings: object, value: string, plan: Plan): Promise<Contender> {
  const server = await startLarder({ caches: { bench: settings } }, SERVER_CORE);
  // Several times over, or cuckoo would lose a key to a busy neighbour before its first read.
  for (let round = 0; round < 8; round++)
    await new Api(server.url).fill('bench', KEYS, (i) => ({ key: keyOf(i), value }));
  return { servers: [server], plan };
}

async function webdis(redisFlags: string[], value: string, plan: Plan): Promise<Contender> {
  const redis = await startRedis(redisFlags, SERVER_CORE);
  const server = await startWebdis(redis, SERVER_CORE);
  for (let i = 0; i < KEYS; i++) await new Api(server.url).send('PUT', `/SET/${keyOf(i)}`, value);
  return { servers: [server, redis], plan };
}

async function fastifyLru(plan: Plan): Promise<Contender> {
  const server = await startPeer('fastify-lru', KEYS, SERVER_CORE);
  const headers = { 'content-type': 'application/octet-stream' };
  for (let i = 0; i < KEYS; i++)
    await fetch(`${server.url}/caches/bench/${keyOf(i)}`, { method: 'PUT', headers, body: VALUE });
  return { servers: [server], plan };
}

/** Races the contenders, prints them against the first, and returns requests per CPU-second. */
export async function race(
  run: Run,
  title: string,
  contenders: Record<string, Contender>,
  unit = 'requests',
  each = 1,
): Promise<Record<string, number>> {
  const names = Object.keys(contenders);
  for (const name of names) await runWrk(contenders[name], WARM_UP_SECONDS);
  const results = await alternate(title, names, run.rounds, (name) => runWrk(contenders[name], run.seconds));
  for (const { servers } of Object.values(contenders))
    for (const server of servers) await server.process.stop('SIGKILL');
  const rows = Object.entries(results).map(([name, { perSecond, perCpuSecond }]) => [
    name,
    whole(perSecond * each),
    whole(perCpuSecond * each),
    (perCpuSecond / results[names[0]].perCpuSecond).toFixed(2),
  ]);
  printTable(title, ['server', `${unit}/s`, 'per CPU-second', 'ratio'], rows);
  return Object.fromEntries(names.map((name) => [name, results[name].perCpuSecond]));
}

function judgeAuto(run: Run, method: string, speeds: Record<string, number>): void {
  const ratio = speeds.auto / speeds['priority-expiry'];
  if (ratio > 0) run.verdicts.push({ work: `${method} against priority-expiry`, policy: 'auto', ratio, atLeast: 0.9 });
}

const readPlan = (pathOf: (key: string) => string): Plan => ({
  method: 'GET',
  requests: someKeys(KEYS).map((key) => ({ path: pathOf(key) })),
  status: 200,
  needle: VALUE,
  times: 1,
});

export async function benchGet(run: Run): Promise<void> {
  const plan = readPlan((key) => `/caches/bench/${key}`);
  const contenders: Record<string, Contender> = {
    [WEBDIS]: await webdis(
      [],
      VALUE,
      readPlan((key) => `/GET/${key}.txt`),
    ),
    [BARE]: { servers: [await startPeer('bare', 0, SERVER_CORE)], plan },
    [FASTIFY_LRU]: await fastifyLru(plan),
  };
  for (const policy of run.policies) contenders[policy] = await larder(cacheSettings(policy, ROOMY), VALUE, plan);
  const speeds = await race(run, 'GET hit, 256 B', contenders);
  judge(run, 'GET against Webdis + Redis', { atLeast: 1 }, (policy) => speeds[policy] / speeds[WEBDIS]);
  judgeAuto(run, 'GET', speeds);
  judge(run, 'GET against bare node:http', { atLeast: 0.9 }, (policy) => speeds[policy] / speeds[BARE]);
}

export async function benchPut(run: Run): Promise<void> {
  const plan = (path: string, status: number, needle = ''): Plan => ({
    method: 'PUT',
    requests: [{ path, body: VALUE }],
    status,
    needle,
    times: needle ? 1 : 0,
  });
  const contenders: Record<string, Contender> = {
    // Room for about as many entries as the others have.
    [WEBDIS]: await webdis(
      ['--maxmemory', '5mb', '--maxmemory-policy', 'allkeys-lru'],
      VALUE,
      plan('/SET/key:#', 200, '"OK"'),
    ),
    'Node storing nothing': { servers: [await startPeer('fast-path-only', 0, SERVER_CORE)], plan: plan('/key:#', 201) },
    [FASTIFY_LRU]: await fastifyLru(plan('/caches/bench/key:#', 201)),
  };
  for (const policy of run.policies) {
    const path = `/caches/bench/key:#${policy === 'cuckoo' ? '?admit=always' : ''}`;
    contenders[policy] = await larder(cacheSettings(policy, KEYS), VALUE, plan(path, 201));
  }
  const speeds = await race(run, 'Evicting PUT, 256 B', contenders);
  judgeAuto(run, 'PUT', speeds);
  judge(run, 'PUT against Webdis + Redis', { atLeast: 1 }, (policy) => speeds[policy] / speeds[WEBDIS]);
}

export async function benchBatch(run: Run): Promise<void> {
  const value = VALUE.slice(0, 100);
  const batches = Array.from({ length: 200 }, () => someKeys(100));
  const check = { status: 200, needle: `"${value}"`, times: 100 };
  const mgets = batches.map((keys) => ({ path: `/MGET/${keys.join('/')}` }));
  const requests = batches.map((keys) => ({
    path: '/batch?ns=bench',
    body: JSON.stringify(keys.map((key) => ({ op: 'get', key }))),
  }));
  const contenders: Record<string, Contender> = {
    [WEBDIS]: await webdis([], value, { method: 'GET', requests: mgets, ...check }),
  };
  for (const policy of run.policies)
    contenders[policy] = await larder(cacheSettings(policy, ROOMY), value, { method: 'POST', requests, ...check });
  const speeds = await race(run, 'Batch of 100 reads, 100 B each', contenders, 'keys', 100);
  judge(run, 'Batch against Webdis MGET', { atLeast: 2 }, (policy) => speeds[policy] / speeds[WEBDIS]);
}

export async function benchAdvisor(run: Run): Promise<void> {
  const popular = zipf(KEYS, random, 0.7);
  const plan = {
    ...readPlan(String),
    requests: Array.from({ length: 100_000 }, () => ({ path: `/caches/bench/${keyOf(popular())}` })),
  };
  const sizes = [KEYS, 10 * KEYS];
  const contenders: Record<string, Contender> = { 'advisor off': await larder({ maxEntries: KEYS }, VALUE, plan) };
  for (const maxEntries of sizes)
    contenders[`on, ${whole(maxEntries)} entries`] = await larder({ maxEntries, advisor: true }, VALUE, plan);
  const speeds = await race(run, 'GET hit with the advisor', contenders);
  const ratio = Math.min(...Object.values(speeds).slice(1)) / speeds['advisor off'];
  run.verdicts.push({ work: 'GET with the advisor against without', policy: 'priority-expiry', ratio, atLeast: 0.95 });
}

export async function benchOrigin(run: Run): Promise<void> {
  const plan = readPlan((key) => `/caches/bench/${key}`);
  const backend = await startPeer('origin', 0, SERVER_CORE);
  const loading = await startLarder({ caches: { bench: { origin: `${backend.url}/{key}` } } }, SERVER_CORE);
  for (let i = 0; i < KEYS; i++) await new Api(loading.url).send('GET', `/caches/bench/${keyOf(i)}`);
  await backend.process.stop();
  const contenders = { plain: await larder({}, VALUE, plan), 'with an origin': { servers: [loading], plan } };
  const speeds = await race(run, 'GET hit on a cache with an origin', contenders);
  const ratio = speeds['with an origin'] / speeds.plain;
  run.verdicts.push({ work: 'GET with an origin against without', policy: 'priority-expiry', ratio, atLeast: 0.9 });
}

export async function benchScenarios(run: Run): Promise<void> {
  const server = await startLarder({}, SERVER_CORE);
  const api = new Api(server.url);
  const rows: string[][] = [];
  for (const name of Object.keys(SCENARIOS)) {
    await runScenario(api, name, run.policies[0], 1);
    const row = [name];
    for (const policy of run.policies)
      row.push((await runScenario(api, name, policy, run.seconds))[SCENARIO_COLUMNS.indexOf('requests/s')]);
    rows.push(row);
  }
  await server.process.stop();
  printTable('autocannon, requests a second', ['scenario', ...run.policies], rows);
}
