import { expect, it } from 'vitest';
import { range } from '../support/caches.js';
import { serve, until } from '../support/http.js';

async function samplesOf(api) {
  const lines = (await api.get('/metrics')).text.split('\n').filter((line) => line.startsWith('larder_'));
  return Object.fromEntries(lines.map((line) => [line.replace(/ \S+$/, ''), Number(line.split(' ').at(-1))]));
}

it('counts what happened', async () => {
  const api = await serve({ caches: { c: { policy: 'common-cache', maxEntries: 1 }, f: { policy: 'cuckoo' } } });
  for (const path of ['c/a', 'c/b', 'f/a']) await api.put(`/caches/${path}`, 'v');
  for (const key of ['a', 'b', 'b', 'b']) await api.get(`/caches/c/${key}`);
  const samples = await samplesOf(api);
  expect(samples).toMatchObject({
    'larder_cache_hits_total{cache="c"}': 3,
    'larder_cache_misses_total{cache="c"}': 1,
    'larder_cache_hit_ratio{cache="c"}': 0.75,
    'larder_cache_entries{cache="c"}': 1,
    'larder_cache_max_entries{cache="c"}': 1,
    'larder_cache_evictions_total{cache="c",reason="policy"}': 1,
    'larder_cache_level_entries{cache="c",level="0"}': 1,
    'larder_cache_level_capacity{cache="c",level="0"}': 1,
    'larder_cache_info{cache="c",policy="common-cache"}': 1,
    'larder_cache_admission_rejections_total{cache="f"}': 1,
    'larder_http_request_duration_seconds_count{route="/caches/:ns/:key",method="GET",status="200"}': 3,
  });
  expect(samples['larder_cache_filter_load_ratio{cache="f"}']).toBeGreaterThan(0);
});

it('gives the hit ratio of the last minute', async () => {
  const api = await serve({ caches: { c: {} } });
  const { counters } = api.services.registry.find('c');
  for (const _ of range(9)) await api.get('/caches/c/k');
  api.clock.advance(10);
  await until(() => counters.samples.at(-1)?.events.misses).toBe(9);
  api.clock.advance(60);
  await api.put('/caches/c/k', 'v');
  await api.get('/caches/c/k');
  expect((await samplesOf(api))['larder_cache_hit_ratio{cache="c"}']).toBe(1);
  expect((await api.json('/caches/c')).hitRatio).toBe(0.1);
});

it('gains no series from unknown URLs or many priorities, and loses those of a dropped cache', async () => {
  const api = await serve({ caches: { c: {} } });
  await api.put('/caches/c/k', 'v');
  const before = Object.keys(await samplesOf(api));
  for (const i of range(1000)) await api.get(`/unknown/${i}`);
  for (const i of range(100)) await api.put(`/caches/c/${i}?priority=${i}`, 'v');
  expect(Object.keys(await samplesOf(api))).toEqual(before);
  await api.delete('/caches/c');
  expect((await api.get('/metrics')).text).not.toContain('cache="c"');
});
