import { readdirSync, rmSync } from 'node:fs';
import { expect, it } from 'vitest';
import { invalidate } from '../../src/caches/invalidation.js';
import { listKeys } from '../../src/caches/listing.js';
import { increment, remove } from '../../src/caches/operations.js';
import { POLICY_NAMES } from '../../src/policies/catalog.js';
import { atOnce } from '../../src/support/slices.js';
import { MIB, makeCache, range } from '../support/caches.js';
import { entryFilesIn, onDisk } from '../support/disk.js';
import { expectProblem, serve, until } from '../support/http.js';
import { answering, behind } from '../support/origin.js';

const K = '/caches/c/k';
const DISK = { storage: 'disk', maxBytes: 64 * MIB };

it.each(POLICY_NAMES)('lists every key that is stored throughout, beside reads, under %s', (policy) => {
  const { cache, force, get, order } = makeCache({ policy });
  for (const i of range(1500)) force(`k${i}`);
  const listed = new Set();
  for (let cursor = undefined as string | null | undefined, next = 0; cursor !== null; ) {
    const page = atOnce(listKeys(cache, { prefix: '', limit: 100, cursor }));
    for (const { key } of page.keys) listed.add(key);
    for (const _ of range(80)) get(`k${(++next * 613) % 1500}`);
    ({ cursor } = page);
  }
  expect(order().filter((key) => !listed.has(key))).toEqual([]);
});

it.each([{ prefix: '' }, { tags: ['t'] }])('lets no increment hide a counter from the invalidation %j', (which) => {
  const { cache, put } = makeCache({});
  const fill = (name) => range(3000).map((i) => put(`${name}${i}`, 'v', { tags: ['t'] }));
  fill('before');
  increment(cache, 'count', 1000, { tags: ['t'] });
  fill('after');
  const sweep = invalidate(cache, which);
  sweep.next();
  expect(increment(cache, 'count', 1, {})).toBe(1);
  expect([atOnce(sweep), cache.store.size]).toEqual([6001, 1]);
});

it('removes no entry for the delete of a key that shares its fingerprint', () => {
  const { cache, force } = makeCache({ policy: 'cuckoo', fingerprintBits: 8, maxEntries: 1000 });
  for (const i of range(500)) force(`k${i}`);
  const { size } = cache.store;
  for (const i of range(5000)) remove(cache, `other${i}`);
  expect(cache.store.size).toBe(size);
});

it('counts each read once, whichever way it came and however it ended', async () => {
  const api = await onDisk();
  for (const key of ['a', 'b', 'c']) await api.put(`/caches/c/${key}`, 'value');
  for (const file of entryFilesIn(api.folder).slice(1)) rmSync(file);
  for (const path of ['a', 'a?ifTag=t', 'a?peek=true', 'b']) await api.get(`/caches/c/${path}`);
  await api.post('/batch?ns=c', [
    { op: 'get', key: 'c' },
    { op: 'get', key: 'a', ifTag: 't' },
    { op: 'head', key: 'a', use: true },
  ]);
  expect(await api.json('/caches/c')).toMatchObject({ hits: 1, misses: 4 });
  await api.post('/batch?ns=new', [
    { op: 'get', key: 'k' },
    { op: 'put', key: 'k', value: '' },
  ]);
  expect(await api.json('/caches/new')).toMatchObject({ hits: 0, misses: 1 });
});

it.each(['memory', 'disk'])('never sets a manual clock back, in %s, after a crash either', async (storage) => {
  const api = await onDisk({ storage, clock: 'manual' });
  for (const now of [100, 50]) await api.post(`/evict?ns=c&now=${now}&only=expired`);
  for (const server of [api, await api.crash()]) {
    await server.put(`${K}?ttl=10`, 'v');
    const removedAt = async (now) => (await server.post(`/evict?ns=c&now=${now}&only=expired`)).json().removed;
    expect([await removedAt(99), (await server.head(K)).headers['larder-ttl']]).toEqual([0, '10']);
  }
});

it('evicts from no cache that the token may not change, when the call names none', async () => {
  const tokens = [{ token: 'ci', access: 'write' }];
  const ci = (await serve({ tokens, caches: { nx: { protocol: 'nx' }, c: {} } })).as('ci');
  for (const path of ['/caches/nx/v1/cache/1', K]) await ci.put(path, 'v');
  expect((await ci.post('/evict?count=5')).json().evicted).toMatchObject([{ ns: 'c' }]);
});

it('opens a kept folder at a reload, and never opens one that has missed a delete', async () => {
  const first = await onDisk();
  await first.put(K, 'v');
  const second = await first.restart({}, { caches: {} });
  await second.services.registry.reload({ c: DISK }, {});
  expect((await second.get(K)).text).toBe('v');
  const third = await second.restart({}, { caches: {} });
  expect((await third.delete(K)).status).toBe(204);
  expect((await (await third.restart({}, {})).get(K)).status).toBe(404);
});

it('applies a whole reload before any request, and refuses changes to a cache whose files are being removed', async () => {
  const api = await onDisk();
  const { registry } = api.services;
  await api.post(
    '/batch?ns=c',
    range(300).map((i) => ({ op: 'put', key: `k${i}`, value: 'v' })),
  );
  const reloading = registry.reload({ c: { ...DISK, maxBytes: 600_000 }, added: DISK }, {});
  await until(() => api.cache.settings.maxBytes).toBe(600_000);
  expect(registry.find('added').settings.storage).toBe('disk');
  await reloading;
  const dropping = registry.drop('c');
  while (registry.find('c') !== undefined) await undefined;
  expect(() => registry.findForChange('c')).toThrow(/being opened or removed/);
  await dropping;
  expect(readdirSync(`${api.dataDir}/disk-v1`)).toEqual([]);
});

it('answers a leased key and a loading key after a reload adds or removes the origin', async () => {
  const { api, origin } = await behind(answering(200));
  const { registry } = api.services;
  await registry.reload({ c: {} }, {});
  const lease = (await api.get(`${K}?lease=1m`)).headers['larder-lease'];
  const waiter = api.get(`${K}?lease=1m`);
  await until(() => api.services.leases.waiting).toBe(1);
  await registry.reload({ c: { origin: `${origin.url}/{key}` } }, {});
  expect([(await waiter).text, (await api.get(K)).text]).toEqual(['body', 'body']);
  expectProblem(await api.put(`${K}?lease=${lease}`, 'late'), 409, 'lease_lost');
});

it('applies ifTag to a loaded value, and gives remembered misses no share of memory of their own', async () => {
  const { api } = await behind(({ url }, response) => response.writeHead(url.endsWith('none') ? 404 : 200).end('v'), {
    notFoundTtl: 60,
  });
  expect([(await api.get(`${K}?ifTag=t`)).status, (await api.get(K)).status]).toEqual([404, 200]);
  await api.get('/caches/c/none');
  expect(api.services.registry.budget.tenants).toHaveLength(1);
});

it('answers every item of a batch whose loads are larger than the in-flight budget', async () => {
  const { api } = await behind(
    answering(200, { 'content-length': MIB }, 'x'.repeat(MIB)),
    {},
    { maxInflightBytes: 2 * MIB },
  );
  const results = (
    await api.post(
      '/batch?ns=c',
      range(20).map((i) => ({ op: 'get', key: `k${i}` })),
    )
  ).json();
  expect(results.filter(({ status }) => ![200, 413, 503].includes(status))).toEqual([]);
  expect(results.some(({ value }) => value?.length === MIB)).toBe(true);
  await until(() => api.inflight.bytes).toBe(0);
});
