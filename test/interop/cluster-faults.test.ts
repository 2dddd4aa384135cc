import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';

import { range } from '../support/caches.js';
import { cluster, LOCAL } from '../support/cluster.js';
import { clientOf, expectProblem, until } from '../support/http.js';

const KEYS = range(150).map((i) => `k${i}`);
const gets = (keys) => keys.map((key) => ({ op: 'get', key }));

it('fails no entry, batch, lease or cache-wide call in a rolling restart', async () => {
  const api = await cluster();
  await api.putAll(KEYS, 'v');
  await api.get('/caches/c/leased?lease=5m');
  const waiter = api.get('/caches/c/leased?lease=5m');
  let restarting = true;
  const statuses = new Set();
  const keepCalling = async (call) => {
    let calls = 0;
    while (restarting) for (const { status } of [await call(KEYS[calls++ % KEYS.length])].flat()) statuses.add(status);
    return calls;
  };
  const callers = [
    () => api.post('/caches/c/count?increment=1'),
    (key) => api.get(`/caches/c/${key}`),
    () => api.getAll(KEYS.slice(0, 20)),
    () => api.post('/invalidate?ns=c&tag=none'),
    () => api.get('/keys?ns=c'),
    () => api.post('/evict?ns=c&only=expired'),
  ].map(keepCalling);
  for (const i of range(3)) await api.shards.restart(i).then(() => api.shards.allUp());
  restarting = false;
  const [increments] = await Promise.all(callers);
  expect([...statuses]).toEqual([200]);
  expect((await api.get('/caches/c/count')).text).toBe(`${increments}`);
  expect((await waiter).headers).toHaveProperty('larder-lease');
});

it('answers 503 for a dead shard alone, and gives no stale read once it is back', async () => {
  const api = await cluster();
  await api.putAll(KEYS, 'old');
  const owned = await api.keysOn(1);
  await api.shards.servers[1].process.stop('SIGKILL');
  await until(async () => (await api.get('/cluster')).text).toContain('"down"');
  const [writes, read, purge] = await Promise.all([
    api.putAll(KEYS, 'new'),
    api.get(`/caches/c/${owned[0]}`),
    api.post('/invalidate?ns=c&prefix=none'),
  ]);
  expect(writes.map(({ status }) => status)).toEqual(KEYS.map((key) => (owned.includes(key) ? 503 : 204)));
  expectProblem(read, 503, 'shard_down');
  expectProblem(purge, 502, 'peer_failed', new RegExp(api.shards.servers[1].url));
  await api.shards.startServer(1);
  await api.shards.allUp();
  expect((await api.getAll(KEYS)).map(({ value }) => value)).toEqual(
    KEYS.map((key) => (owned.includes(key) ? undefined : 'new')),
  );
});

it('loses only the keys of a frozen shard, which drops the writes that were given up on', async () => {
  const api = await cluster();
  await api.putAll(KEYS, 'old');
  const [frozen, healthy] = [await api.keysOn(2), await api.keysOn(0)];
  const coordinator = clientOf(api.shards.servers[0].port);
  await api.shards.freeze(2, async () => {
    const write = coordinator.put(`/caches/c/${frozen[0]}`, 'late');
    const batches = range(20).map(() => coordinator.post('/batch?ns=c', gets(KEYS)));
    expect((await coordinator.post('/batch?ns=c', gets(healthy))).json()).toMatchObject(
      healthy.map(() => ({ value: 'old' })),
    );

    expectProblem(await write, 503, 'shard_down', /in time/);
    const statuses = (await batches[0]).json().map(({ status }) => status);
    expect(statuses.filter((_, i) => !frozen.includes(KEYS[i]))).not.toContain(503);
    expect(statuses).toContain(503);
  });
  await api.shards.allUp();
  expect((await api.get(`/caches/c/${frozen[0]}`)).text).toBe('old');
});

it('runs large batches side by side on a small in-flight budget', async () => {
  const api = await cluster({ maxInflightBytes: '2MiB' });
  const batches = range(9).map((b) =>
    api.putAll(
      range(8).map((i) => `${b}-${i}`),
      'x'.repeat(300_000),
    ),
  );
  expect(new Set((await Promise.all(batches)).flat().map(({ status }) => status))).toEqual(new Set([201]));
});

it("takes callers that went away out of a lease's line", async () => {
  const api = await cluster();
  const path = '/caches/c/k?lease=10m';
  const { headers } = await api.get(path);
  await Promise.allSettled(range(3).map(() => fetch(api.url + path, { signal: AbortSignal.timeout(300) })));
  await sleep(1000);
  await api.delete(`/caches/c/k?lease=${headers['larder-lease']}`);
  expect((await api.get(path)).headers).toHaveProperty('larder-lease');
});

it('gives a replaced server the definitions, with tokens too, and shows settings that differ', async () => {
  const api = await cluster({ tokens: [{ token: 'secret', access: 'admin' }], caches: { filed: { ttl: 5 } } });
  const admin = api.as('secret');
  await admin.put('/caches/made', { ttl: 60 });
  await api.shards.replace(2);
  const made = await clientOf(api.shards.servers[2].port, { ...LOCAL, authorization: 'Bearer secret' }).json(
    '/caches/made',
  );
  expect(made.settings.ttl).toBe(60);
  expect(await admin.json('/caches/made')).not.toHaveProperty('differingSettings');

  await api.shards.servers[1].process.stop();
  await api.shards.startServer(1, { caches: { filed: {} } });
  await api.shards.allUp();
  const [a, b, c] = api.shards.servers.map(({ url }) => url);
  expect((await admin.json('/caches/filed')).differingSettings).toEqual({ ttl: { [a]: 5, [b]: null, [c]: 5 } });
  const digests = range(3).map(
    async (i) => /digest\{cache="filed".* (\d+)/.exec((await api.direct(i).as('secret').get('/metrics')).text)[1],
  );
  expect(new Set(await Promise.all(digests)).size).toBe(2);
});
