import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it, vi } from 'vitest';
import { scratchFolder } from '../../load/support/processes.js';
import { invalidate } from '../../src/caches/invalidation.js';
import { runMaintenance } from '../../src/caches/maintenance.js';
import { PendingLoad } from '../../src/caches/pending-loads.js';
import { atOnce } from '../../src/support/slices.js';
import { checkInvariants, makeCache, range } from '../support/caches.js';
import { expectProblem, serve } from '../support/http.js';
import { answering, behind } from '../support/origin.js';

const K = '/caches/c/k';

/** An origin that gives `next`, which the test changes as it goes. */
async function scripted(next, settings, server) {
  const script = { next };
  const answer = (request, response) => answering(...script.next)(request, response);
  return Object.assign(script, await behind(answer, settings, server));
}

const tidy = (api) => atOnce(runMaintenance(api.services.registry));
const metric = async (api, start) =>
  Number((await api.get('/metrics')).text.split(`larder_cache_${start} `)[1].split('\n')[0]);

it.each([
  [{}, 5],
  [{ ttl: 100 }, 100],
  [{ ttl: 100, originFreshness: true }, 5],
  [{ originFreshness: false }, undefined],
])('with %j keeps an answer of max-age=5 for %s s', async (settings, ttl) => {
  const { api } = await behind(answering(200, { 'cache-control': 'max-age=5' }), settings);
  expect((await api.get(K)).headers['larder-ttl']).toBe(ttl?.toString());
});

it('serves stale for as long as the origin allows, and not where it forbids', async () => {
  const script = await scripted([200, { 'cache-control': 'max-age=5, stale-if-error=100' }], { staleIfError: 20 });
  const { api } = script;
  await api.get(K);
  script.next = [200, { 'cache-control': 'max-age=5, must-revalidate' }];
  await api.get(`${K}2`);
  script.next = [500];
  api.clock.advance(10);
  expect((await api.get(`${K}2`)).headers['cache-status']).toMatch(/fwd-status=500; detail=origin_failed/);
  api.clock.advance(60);
  tidy(api);
  expect(await api.get(K)).toMatchObject({
    text: 'body',
    headers: { 'cache-status': expect.stringMatching(/stale-if-error/) },
  });
  expect(await metric(api, 'stale_answers_total{cache="c",reason="stale-if-error"}')).toBe(1);
  api.clock.advance(40);
  tidy(api);
  expect((await api.json('/caches/c')).entries).toBe(0);
});

it.each([{ 'cache-control': 'private' }, { 'cache-control': 'no-store' }, { vary: 'a, *' }])(
  'gives an answer with %j to one caller, while the others load side by side',
  async (headers) => {
    const { api, nextLoad, missesReach } = await behind();
    const answers = range(4).map(() => api.get(K));
    await missesReach(4);
    (await nextLoad()).writeHead(200, headers).end('0');
    const others = [await nextLoad(), await nextLoad(), await nextLoad()];
    for (const [i, load] of others.entries()) load.writeHead(200, headers).end(`${i + 1}`);
    const all = await Promise.all(answers);
    expect(all.map(({ text }) => text).sort()).toEqual([...'0123']);
    expect(all).toMatchObject(Array(4).fill({ headers }));
    expect((await api.head(K)).status).toBe(404);
  },
);

describe('revalidation', () => {
  const VALIDATORS = { etag: 'W/"é1"', 'last-modified': 'Tue, 01 Sep 2020 10:00:00 GMT' };

  it.each([10, 400_000])('renews %i bytes with no body, after a restart too', async (bytes) => {
    const body = Buffer.alloc(bytes, 'v');
    const server = { dataDir: scratchFolder() };
    const script = await scripted(
      [200, { ...VALIDATORS, 'cache-control': 'max-age=5', 'cache-tag': 't' }, body],
      {},
      server,
    );
    const { etag } = (await script.api.get(K)).headers;
    script.api.clock.advance(100);
    tidy(script.api);
    expect((await script.api.head(K)).status).toBe(404);
    await script.api.app.close();
    const api = await serve({ ...server, caches: { c: { origin: `${script.origin.url}/{key}` } } }, script.api);
    for (const [headers, ttl] of [
      [{}, '5'],
      [{ 'cache-control': 'max-age=60' }, '60'],
    ]) {
      script.next = [304, headers];
      api.clock.advance(10);
      const answer = await api.get(K);
      expect(answer.bytes.equals(body)).toBe(true);
      expect(answer.headers).toMatchObject({
        etag,
        'larder-ttl': ttl,
        'cache-status': expect.stringMatching(/stale; fwd-status=304/),
      });
    }
    expect(script.origin.requests[1].headers).toMatchObject({
      'if-none-match': VALIDATORS.etag,
      'if-modified-since': VALIDATORS['last-modified'],
    });
    expect(await metric(api, 'origin_revalidations_total{cache="c",result="not_modified"}')).toBe(2);
    expect((await api.post('/invalidate?ns=c&tag=t')).json()).toEqual({ removed: 1 });
  });

  it('loads the whole value if the entry goes while it is confirmed', async () => {
    const { api, origin, nextLoad } = await behind();
    const first = api.get(K);
    (await nextLoad()).writeHead(200, { ...VALIDATORS, 'cache-control': 'no-cache', 'cache-tag': 't' }).end('old');
    await first;
    const second = api.get(K);
    const load = await nextLoad();
    await api.post('/invalidate?ns=c&tag=t');
    load.writeHead(304).end();
    (await nextLoad()).end('new');
    expect([(await second).text, origin.requests[2].headers['if-none-match']]).toEqual(['new', undefined]);
  });

  it('charges for validators, and nothing for a lifetime alone', async () => {
    const bytesWith = async (headers) => {
      const { api } = await behind(answering(200, headers));
      await api.get(K);
      return (await api.json('/caches/c')).bytes;
    };
    const plain = await bytesWith({});
    expect(await bytesWith({ 'cache-control': 'max-age=5' })).toBe(plain);
    expect(await bytesWith(VALIDATORS)).toBeGreaterThan(plain + 30);
  });
});

it.each([
  [404, 404, 0],
  [410, 404, 0],
  [403, 502, 0],
  [301, 502, 0],
  [429, 200, 1],
  [503, 200, 1],
])('answers a %i over a stale entry with %i', async (given, status, entries) => {
  const { api } = await behind(answering(given), { ttl: 1, staleIfError: 100 });
  await api.put(K, 'old');
  api.clock.advance(2);
  expect(await api.get(K)).toMatchObject({
    status,
    headers: { 'cache-status': expect.stringContaining(`fwd-status=${given}`) },
  });
  expect((await api.json('/caches/c')).entries).toBe(entries);
});

it.each([
  ['its time', (api) => api.clock.advance(30)],
  ['a write', (api) => api.put(`${K}?ttl=1`, 'v').then(() => api.clock.advance(1))],
  ['a purge', (api) => api.post('/invalidate?ns=c&tag=t')],
])('remembers a 404 until %s ends that', async (_, end) => {
  const { api, origin } = await behind(answering(410, { 'surrogate-key': 't' }), { notFoundTtl: 30 });
  for (const _ of range(3)) expectProblem(await api.get(K), 404, 'key_not_found');
  expect([origin.requests.length, (await api.json('/keys?ns=c')).keys]).toEqual([1, []]);
  await end(api);
  await api.get(K);
  expect(origin.requests).toHaveLength(2);
  await api.delete('/caches/c');
  expect(api.services.registry.budget.meter.bytes).toBe(0);
});

describe('a failing origin', () => {
  it('gets few loads, with stale values served meanwhile, and is used again once it is back', async () => {
    const script = await scripted([500], { ttl: 1, staleIfError: 1000 });
    const { api, origin } = script;
    await api.put(K, 'old');
    for (const i of range(200)) {
      api.clock.advance(0.1);
      expect([(await api.get(`${K}${i}`)).status, (await api.get(K)).text]).toEqual([502, 'old']);
    }
    expect(origin.requests.length).toBeLessThan(15);
    expect((await api.get(`${K}x`)).headers).toMatchObject({
      'retry-after': expect.stringMatching(/\d/),
      'cache-status': expect.stringMatching(/backoff/),
    });
    script.next = [200];
    api.clock.advance(10);
    for (const i of range(5)) expect((await api.get(`${K}${i}`)).status).toBe(200);
  });

  it('is not held to fail for one broken key', async () => {
    const { api, origin } = await behind(({ url }, response) =>
      response.writeHead(url.endsWith('k') ? 500 : 200).end(),
    );
    for (const _ of range(20)) await api.get(K);
    expect([origin.requests.length, (await api.get(`${K}2`)).status]).toEqual([3, 200]);
  });

  it('is left alone for its Retry-After', async () => {
    const { api, origin } = await behind(answering(429, { 'retry-after': '120' }));
    for (const [i, loads] of [1, 1, 2].entries()) {
      await api.get(`${K}${i}`);
      expect(origin.requests).toHaveLength(loads);
      api.clock.advance(61);
    }
  });
});

it('loads again when a kept connection closes, and reads past a 1xx', async () => {
  const used = new WeakSet();
  const { api } = await behind(({ socket }, response) => {
    if (used.has(socket)) return socket.destroy();
    used.add(socket);
    socket.write('HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n');
    response.end('v');
  });
  for (const i of range(6)) expect((await api.get(`${K}${i}`)).text).toBe('v');
});

it('sends originHeaders, and shows them nowhere', async () => {
  const dataDir = scratchFolder();
  const { api, origin } = await behind(answering(500), { originHeaders: { Authorization: 'swordfish' } }, { dataDir });
  const failed = await api.get(K);
  expect(origin.requests[0].headers).toMatchObject({ authorization: 'swordfish', 'accept-encoding': 'identity' });
  const { settings } = await api.json('/caches/c');
  const echoed = await api.put('/caches/c', settings);
  expect([settings.originHeaders, echoed.status]).toEqual([{ Authorization: '***' }, 200]);
  expectProblem(
    await api.put('/caches/c', { originHeaders: { a: 'b' } }),
    400,
    'invalid_settings',
    /configuration file/,
  );
  await api.get(`${K}2`);
  expect(origin.requests[1].headers.authorization).toBe('swordfish');
  await api.app.close();
  const stored = readdirSync(dataDir).map((name) => readFileSync(join(dataDir, name), 'latin1'));
  expect(JSON.stringify([failed.text, echoed.text, api.logs, stored])).not.toContain('swordfish');
});

describe('tags', () => {
  const long = range(256).map((i) => `${i}`.padEnd(128, '.'));

  it('come 256 to an entry from either header or a PUT, and go several to a purge', async () => {
    const headers = { 'cache-tag': long.slice(0, 200).join(), 'surrogate-key': long.slice(100).join(' ') };
    const { api } = await behind(answering(200, headers));
    await api.get(K);
    expect((await api.put(`${K}2?tags=${long}`, 'v')).status).toBe(201);
    for (const tag of 'ab') await api.put(`${K}${tag}?tags=${tag}`, 'v');
    expect((await api.post(`/invalidate?ns=c&tag=${long[255]}&tag=a&tag=${long[0]}`)).json()).toEqual({ removed: 3 });
    checkInvariants(api.services.registry.find('c'));
  });

  it('are purged with no look at other entries', () => {
    const { cache, put } = makeCache({});
    for (const i of range(20_000)) put(`${i}`, 'v', { tags: ['all', `own${i % 10_000}`] });
    const looks = vi.spyOn(cache.store, 'attributesOf');
    expect([atOnce(invalidate(cache, { tags: ['own7', 'none'] })), looks.mock.calls.length]).toEqual([2, 2]);
  });

  it('cancel only the claims that they concern, however many are purged', () => {
    const { cache } = makeCache({});
    const [early, late] = [new PendingLoad(), new PendingLoad()];
    cache.pendingLoads.open('early', early);
    for (const i of range(5000)) atOnce(invalidate(cache, { tags: [`t${i}`] }));
    cache.pendingLoads.open('late', late);
    const verdicts = [
      [early, ['other']],
      [early, ['t0']],
      [late, ['t0']],
    ].map((asked) => cache.pendingLoads.mayStore(...asked));
    expect(verdicts).toEqual([true, false, true]);
  });

  it('agree with a plain model', () => {
    const tags = fc.uniqueArray(fc.constantFrom(...'abcde'), { maxLength: 4 });
    const agree = (steps) => {
      const { cache, put, order } = makeCache({});
      const model = new Map();
      for (const [key, some, purges] of steps) {
        if (purges > 0) put(`${key}`, 'v', { tags: model.set(`${key}`, some).get(`${key}`) });
        else atOnce(invalidate(cache, { tags: some }));
        for (const [known, own] of model)
          if (purges === 0 && own.some((tag) => some.includes(tag))) model.delete(known);
      }
      expect(order().sort()).toEqual([...model.keys()].sort());
      checkInvariants(cache);
    };
    fc.assert(fc.property(fc.array(fc.tuple(fc.nat(150), tags, fc.nat(60)), { maxLength: 400, size: 'max' }), agree));
  });
});
