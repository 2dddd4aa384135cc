import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { buildCommit, mainIn, RELEASES } from '../../load/support/releases.js';
import { startHaproxy } from '../../load/support/servers.js';
import { LarderClient } from '../../src/client/index.js';
import { positionOf, Ring } from '../../src/client/ring.js';
import { range } from '../support/caches.js';
import { cluster } from '../support/cluster.js';
import { clientOf, expectProblem, mockServer, until } from '../support/http.js';

const KEYS = range(3000).map((i) => `user/${i}`);

it('spreads keys within 15% of even, and sends every spelling of a key to one owner', async () => {
  const api = await cluster();
  await api.putAll(KEYS, 'v');
  for (const count of await api.counts()) expect(Math.abs(count / 1000 - 1)).toBeLessThan(0.15);
  const spellings = [
    ['a/b', 'a%2Fb', '%61/b', 'a%2fb'],
    ['a+b', 'a%2Bb'],
    ['%3F+;x', '%3f%2B%3Bx'],
    ['caf%C3%A9', 'caf%c3%a9'],
    ['a/../%00', 'a%2F%2E%2E%2F%00'],
  ];
  for (const i of range(10)) {
    for (const [first, ...others] of spellings) {
      await api.put(`/caches/c/${i}${first}?ttl=60`, first);
      for (const other of others) expect((await api.get(`/%63aches/%63/${i}${other}?peek=true`)).text).toBe(first);
    }
  }
  expectProblem(await api.get('/caches/c/%C0'), 400, 'invalid_key');
  expect((await api.put(`/caches/c/${'%C3%A9'.repeat(512)}`, Buffer.alloc(5e6))).status).toBe(201);
});

it('gives every key the owner that HAProxy gives it', async () => {
  const { url } = await mockServer((_, response) => response.end());
  const proxy = await startHaproxy(Array(5).fill(new URL(url).port), {}, 'http-response set-header owner %s');
  onTestFinished(() => proxy.process.stop());
  const ring = new Ring([1, 2, 3, 4, 5]);
  const part = fc.oneof(
    fc.constantFrom(...'/%+?#&. \\\0\n\u00ff', '..', '//', '%2F', 'k'.repeat(60)),
    fc.string({ unit: 'binary', minLength: 1, maxLength: 3 }),
  );
  const keys = fc
    .sample(fc.array(part, { minLength: 1, maxLength: 8 }), { numRuns: 2000, seed: 1 })
    .map((parts) => parts.join(''));
  const { get } = clientOf(proxy.port);
  for (const key of keys) {
    const { headers } = await get(`/caches/c-1/${encodeURIComponent(key)}`);
    expect(headers.owner, JSON.stringify(key)).toBe(`larder-${ring.ownerAt(positionOf('c-1', key)) - 1}`);
  }
});

it('upgrades a released cluster one server at a time, behind its own HAProxy file, with its entries in place', async () => {
  const released = await buildCommit(RELEASES.at(-1));
  const balancer = 'none';
  const { shards } = await cluster({}, { balancer, options: { main: mainIn(released) } });
  shards.proxy = await startHaproxy(shards.ports, { port: shards.proxyPort }, '', `${released}/deploy/haproxy.cfg`);
  const api = clientOf(shards.port, { connection: 'close' });
  const keys = KEYS.slice(0, 90);
  const putAll = (value) =>
    api.post(
      '/batch?ns=c',
      keys.map((key) => ({ op: 'put', key, value })),
    );
  await putAll('0');
  shards.options = {};
  for (const i of range(3)) {
    await shards.restart(i);
    await until(async () => (await api.json('/keys?ns=c&limit=1000')).keys?.length).toBe(keys.length);
    for (const key of keys) expect((await api.get(`/caches/c/${key}`)).text).toBe(`${i}`);
    expect((await putAll(`${i + 1}`)).json().map(({ status }) => status)).toEqual(keys.map(() => 204));
  }
}, 300_000);

it.each(['haproxy', 'nginx', 'none'])('keeps the whole API right with the balancer %s', async (balancer) => {
  const api = await cluster({}, { balancer });
  const settings = { policy: 'priority-expiry', clock: 'manual', maxEntries: 500, advisor: true };
  expect([(await api.put('/caches/c', settings)).status, (await api.put('/caches/c', settings)).status]).toEqual([
    201, 200,
  ]);
  expectProblem(await api.put('/caches/c', { polcy: 1 }), 400, 'invalid_settings');
  for (const i of range(3)) expect((await api.direct(i).json('/caches/c')).settings).toMatchObject(settings);

  const keys = KEYS.slice(0, 100);
  const puts = keys.map((key, i) => ({
    op: 'put',
    key,
    value: 'é',
    priority: i % 2,
    expiry: i < 10 ? 5 : 500,
    tags: i >= 90 ? 't' : '',
  }));
  await api.post('/batch?ns=c', puts);
  const ordered = [
    { op: 'put', key: 'k', base64: '/w==' },
    ...['get', 'delete', 'get'].map((op) => ({ op, key: 'k' })),
  ];
  expect((await api.post('/batch?ns=c', ordered)).json()).toMatchObject([
    { status: 201 },
    { base64: '/w==' },
    { removed: true },
    { status: 404 },
  ]);
  const priorities = [0, 1].map((priority) => ({ priority, entries: 50 }));
  expect((await api.json('/caches')).caches).toMatchObject([
    { entries: 100, hits: 1, misses: 1, hitRatio: 0.5, occupancy: { priorities } },
  ]);
  expect(await api.json('/advice?ns=c')).toMatchObject({ requests: 2, best: null });

  const listed = [];
  for (let cursor = ''; cursor !== null; ) {
    const page = await api.json(`/keys?ns=c&limit=7&cursor=${cursor}`);
    listed.push(...page.keys.map(({ key }) => key));
    cursor = page.cursor;
  }
  expect(listed.sort()).toEqual(keys.toSorted());

  expect((await api.post('/invalidate?ns=c&tag=t')).json()).toEqual({ removed: 10 });
  const { evicted } = (await api.post('/evict?now=10&count=12')).json();
  expect(evicted.map(({ reason }) => reason)).toEqual([...range(10).map(() => 'expired'), 'policy', 'policy']);
  const popped = await Promise.all(range(4).map(async () => (await api.post('/pop?ns=c&count=30')).json().entries));
  expect([...popped.flat(), ...evicted].map(({ key }) => key).sort()).toEqual(keys.slice(0, 90).sort());

  let computed = 0;
  const client = new LarderClient({ url: api.url, cache: 'c' });
  await Promise.all(range(20).map(() => client.getOrSet('shared', () => `${++computed}`)));
  expect(computed).toBe(1);
  const counts = await Promise.all(range(20).map(() => client.increment('count')));
  expect(counts.sort((a, b) => a - b)).toEqual(range(20).map((i) => i + 1));
  const counting = [
    { op: 'increment', key: 'count', by: 2 },
    { op: 'touch', key: 'count', ttl: 60 },
    { op: 'get', key: 'count' },
  ];
  expect((await api.post('/batch?ns=c', counting)).json()).toMatchObject([
    { value: '22' },
    { status: 204 },
    { ttl: 60 },
  ]);
  expect((await api.delete('/caches/c')).status).toBe(204);
  expectProblem(await api.get('/caches/c'), 404, 'cache_not_found');
});

it("holds a token's limits on every shard", async () => {
  const tokens = [{ token: 'one', access: 'write', caches: ['a'] }];
  const api = await cluster({ tokens, caches: { a: {}, b: {} } });
  expect((await api.as('one').json('/caches')).caches.map(({ name }) => name)).toEqual(['a']);
  expect((await api.as('one').post('/batch?ns=a', [{ op: 'put', key: 'k', value: '' }])).json()).toMatchObject([
    { status: 201 },
  ]);
  expectProblem(await api.as('one').post('/invalidate?ns=b&all=true'), 403, 'forbidden');
  expectProblem(await api.get('/caches'), 401, 'unauthorized');
});
