import { expect, it } from 'vitest';
import { HotKeys } from '../../src/caches/hot-keys.js';
import { range } from '../support/caches.js';
import { expectProblem, serve } from '../support/http.js';

const TOKENS = [
  { name: 'ops', token: 'secret-one', access: 'admin' },
  { name: 'app', token: 'secret-two', access: 'write', caches: ['c'] },
];

it('lists the most read and the largest keys, within the scope of a token', async () => {
  const api = (await serve({ tokens: TOKENS, caches: { c: {}, other: {} } })).as('secret-two');
  await api.post(
    '/batch?ns=c',
    range(100).map((i) => ({ op: 'put', key: `k${i}`, value: 'v'.repeat((i * 37) % 100) })),
  );
  await api.post(
    '/batch?ns=c',
    ['k1', 'none', 'k1', 'none', 'k1', 'k2'].map((key) => ({ op: 'get', key })),
  );
  expect((await api.json('/top?ns=c&limit=2')).keys).toEqual([
    { key: 'k1', reads: 3, bytes: 37 },
    { key: 'none', reads: 2 },
  ]);
  expect((await api.json('/top?ns=c&by=bytes&limit=2')).keys).toEqual([
    { key: 'k27', bytes: 99 },
    { key: 'k54', bytes: 98 },
  ]);
  expectProblem(await api.get('/top?ns=other'), 403, 'forbidden');
  expect(Object.keys(await api.json('/status'))).toEqual(['version', 'uptimeSeconds']);
});

it('finds a hot key among a million others, and forgets it once it has cooled', () => {
  let now = 0;
  const keys = new HotKeys(() => now);
  const readFor = (hot) => {
    for (let i = 0; i < 1e6; i++, now += 0.1) keys.noteRead(i % 10 === 0 ? hot : `${i}`);
    return keys.top(1000);
  };
  for (const hot of ['first', 'second']) {
    const top = readFor(hot);
    expect([top[0].key, Math.abs(top[0].share - 0.1) < 0.03, top.length <= 256]).toEqual([hot, true, true]);
  }
});

it('logs each administrative change with the name of its token, and never the token', async () => {
  const api = await serve({ tokens: TOKENS });
  await api.as('secret-one').put('/caches/c', { ttl: 5 });
  await api.as('secret-one').put('/caches/c?dryRun=true', { ttl: 9 });
  await api.as('secret-two').put('/caches/c/k', 'v');
  await api.as('secret-two').post('/invalidate?ns=c&all=true');
  expect(await api.as('secret-one').json('/caches/c')).toMatchObject({
    settings: { ttl: 5 },
    recent: { invalidated: 1, deleted: 0 },
  });
  await api.as('secret-one').delete('/caches/c');
  expect(api.logs.filter(({ audit }) => audit)).toMatchObject([
    { msg: 'cache created', token: 'ops', settings: { ttl: 5 } },
    { msg: 'entries invalidated', token: 'app', removed: 1 },
    { msg: 'cache dropped', token: 'ops' },
  ]);
  expect(JSON.stringify(api.logs)).not.toContain('secret');
});

it('points the way after a natural mistake, and changes nothing', async () => {
  const api = await serve();
  await api.put('/caches/c/k?ttl=30d', 'v');
  expectProblem(await api.put('/caches/c', { policy: 'LRU' }), 400, 'invalid_settings', /For LRU, use priority-expiry/);
  expectProblem(await api.post(`/evict?now=${api.clock.now()}`), 400, 'invalid_parameter', /milliseconds/);
  expectProblem(await api.put('/caches/c/k?expiry=60', 'w'), 400, 'invalid_parameter', /ttl=60/);
  expect((await api.get('/caches/c/k')).text).toBe('v');
  await api.put('/caches/c/k?expiry=1970-01-01T00:00:00Z', 'w');
  expect((await api.get('/caches/c/k')).status).toBe(404);
});

it('keeps derived settings derived when a description is sent back', async () => {
  const api = await serve({
    caches: {
      c: { policy: 'cuckoo', maxEntries: 100, maxKicks: 9 },
      fresh: { policy: 'cuckoo', maxEntries: 10_000, maxKicks: 9 },
    },
  });
  const { settings } = await api.json('/caches/c');
  const grown = (await api.put('/caches/c', { ...settings, maxEntries: 10_000 })).json().settings;
  expect(grown).toEqual((await api.json('/caches/fresh')).settings);
  expect((await api.put('/caches/c', { ...grown, policy: 'auto' })).json().settings).toMatchObject({
    policy: 'auto',
    advisor: true,
  });
});
