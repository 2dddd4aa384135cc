import { expect, it } from 'vitest';
import { LarderClient } from '../../src/client/index.js';
import { uploadAction } from '../support/bazel.js';
import { range } from '../support/caches.js';
import { cluster } from '../support/cluster.js';
import { clientOf, expectProblem } from '../support/http.js';

const NO_BALANCER = { balancer: 'none' };
const KEYS = range(12).map((i) => `k${i}`);

it('answers for any key on any server, with ranges, conditions, leases and large values', async () => {
  const api = await cluster({ maxInflightBytes: '4MiB' }, NO_BALANCER);
  const [a, b, c] = api.shards.ports.map((port) => clientOf(port));
  const large = Buffer.alloc(3e6, 'large');
  await Promise.all(
    KEYS.map(async (key) => {
      const path = `/caches/c/${key}`;
      const { etag } = (await a.put(`${path}?tags=t`, large)).headers;
      expect((await b.get(path)).bytes.equals(large)).toBe(true);
      expect(await c.get(path, { range: 'bytes=1-3' })).toMatchObject({ status: 206, text: 'arg' });
      expect((await b.get(path, { 'if-none-match': etag })).status).toBe(304);
      expect((await c.put(path, 'v', { 'if-match': '"other"' })).status).toBe(412);
      await b.delete(path);
      const lease = (await c.get(`${path}?lease=1m`)).headers['larder-lease'];
      const waiter = a.get(`${path}?lease=1m`);
      await b.put(`${path}?lease=${lease}`, 'computed');
      expect((await waiter).text).toBe('computed');
    }),
  );
  const counts = await api.counts();
  expect([counts[0] + counts[1] + counts[2], counts.includes(0)]).toEqual([KEYS.length, false]);
  expect((await b.json('/cluster')).peers.map(({ id, self }) => [id, self])).toEqual([
    [1, false],
    [2, true],
    [3, false],
  ]);
});

it('checks the files of a Bazel result on the servers that own them', async () => {
  const api = await cluster({ caches: { c: { protocol: 'bazel' } } }, NO_BALANCER);
  for (const i of range(8)) {
    const { path, files } = await uploadAction(api, '/caches/c', `action ${i}`);
    expect((await api.get(path)).status).toBe(200);
    await api.delete(files[i % files.length]);
    expect((await api.get(path)).status).toBe(404);
  }
});

it("fails only a dead server's keys, which are misses to a build tool and to a client with onError", async () => {
  const api = await cluster({ caches: { c: {}, nx: { protocol: 'nx' } } }, NO_BALANCER);
  await api.putAll(KEYS, 'v');
  const lost = await api.keysOn(2);
  await api.shards.servers[2].process.stop('SIGKILL');
  expectProblem(await api.get(`/caches/c/${lost[0]}`), 503, 'shard_down');
  expect((await api.getAll(KEYS)).map(({ status }) => status)).toEqual(
    KEYS.map((key) => (lost.includes(key) ? 503 : 200)),
  );
  for (const key of KEYS) expect((await api.get(`/caches/nx/v1/cache/${key}`)).status).toBe(404);
  const client = new LarderClient({ url: api.shards.peers, cache: 'c', onError() {} });
  const entries = await Promise.all(KEYS.map((key) => client.get(key)));
  expect(KEYS.filter((_, i) => entries[i] === undefined).sort()).toEqual(lost.sort());
  await client.close();
});
