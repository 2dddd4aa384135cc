import { expect, it } from 'vitest';
import { range } from '../support/caches.js';
import { cluster } from '../support/cluster.js';
import { clientOf, until } from '../support/http.js';

const KEYS = range(1000).map((i) => `k${i}`);
const FOUR = { size: 4, listed: 3, balancer: 'none' };
const keysWith = (status, results) => KEYS.filter((_, i) => results[i].status === status);

it('moves a quarter of the keys to a fourth server and back, keeps the rest, and gives no older value', async () => {
  const api = await cluster({}, FOUR);
  await api.putAll(KEYS, 'old');
  api.shards.list(4);
  await api.shards.allUp();
  const moved = keysWith(404, await api.getAll(KEYS));
  expect(Math.abs(moved.length / KEYS.length - 0.25)).toBeLessThan(0.05);
  await api.putAll(moved, 'new');
  expect((await api.counts())[3]).toBe(moved.length);

  api.shards.list(3);
  await api.shards.allUp();
  expect((await api.getAll(KEYS)).map(({ value }) => value)).toEqual(
    KEYS.map((key) => (moved.includes(key) ? undefined : 'old')),
  );
});

it('never lets two servers answer for a key while their lists differ', async () => {
  const api = await cluster({}, FOUR);
  api.shards.list(4, [3]);
  const fourth = clientOf(api.shards.ports[3]);
  await until(async () => (await fourth.json('/cluster')).peers.filter(({ agrees }) => !agrees).length).toBe(3);
  const puts = KEYS.map((key) => ({ op: 'put', key, value: 'v' }));
  const refused = keysWith(503, (await fourth.post('/batch?ns=c', puts)).json());
  expect(Math.abs(refused.length / KEYS.length - 0.25)).toBeLessThan(0.05);
  expect((await api.counts())[3]).toBe(0);
});

it('drops what others have replaced while a server was away, though the list is the same again', async () => {
  const api = await cluster({}, { balancer: 'none' });
  const { shards } = api;
  await api.putAll(KEYS, 'old');
  await shards.servers[2].process.stop();
  shards.list(2, [0, 1]);
  await shards.allUp();
  expect(keysWith(503, await api.putAll(KEYS, 'new'))).toEqual([]);
  shards.list(3, [0, 1]);
  await shards.startServer(2);
  await shards.allUp();
  expect(new Set((await api.getAll(KEYS)).map(({ value }) => value))).toEqual(new Set(['new', undefined]));
});
