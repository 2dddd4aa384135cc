import { describe, expect, it } from 'vitest';
import { freePort } from '../../load/support/processes.js';
import { UrlTemplate } from '../../src/fields/url-template.js';
import { range } from '../support/caches.js';
import { expectProblem, serve, until } from '../support/http.js';
import { answering, behind } from '../support/origin.js';

const K = '/caches/c/k';

it('makes one request for 1,000 concurrent misses', async () => {
  const { api, origin, nextLoad, missesReach } = await behind(undefined, { ttl: 60 });
  const answers = [];
  // In waves, to stay within the queue of connections not yet accepted.
  while (answers.length < 1000) {
    answers.push(...range(100).map(() => api.get(K)));
    await missesReach(answers.length);
  }
  (await nextLoad()).setHeader('content-type', 'text/plain').end('loaded');
  const all = await Promise.all(answers);
  expect(origin.requests).toHaveLength(1);
  expect(new Set(all.map(({ text, headers }) => text + headers['content-type']))).toEqual(
    new Set(['loadedtext/plain']),
  );
  const statuses = all.map(({ headers }) => headers['cache-status']).sort();
  const first = 'Larder; fwd=uri-miss; fwd-status=200; stored';
  expect(statuses).toEqual([first, ...Array(999).fill(`${first}; collapsed`)]);
  expect((await api.get(K)).headers['cache-status']).toBe('Larder; hit; ttl=60');
});

it.each([
  [200, { 'cache-control': 'max-age=5, No-Store' }, 200],
  [200, { 'cache-control': 'private' }, 200],
  [200, { 'cache-tag': range(257).join() }, 200],
  [404, {}, 404],
  [500, {}, 502],
  [206, {}, 502],
  [302, { location: '/elsewhere' }, 502],
])('stores nothing from a %i with %j', async (given, headers, status) => {
  const { api, origin } = await behind(answering(given, headers));
  for (const _ of range(2)) {
    expect(await api.get(K)).toMatchObject({
      status,
      headers: { 'cache-status': expect.stringContaining('uri-miss') },
    });
  }
  expect(origin.requests.map(({ url }) => url)).toEqual(['/items/k', '/items/k']);
});

it('tells all who wait of a timeout', async () => {
  const { api } = await behind(undefined, { originTimeout: 0.3 });
  for (const answer of await Promise.all(range(5).map(() => api.get(K)))) expectProblem(answer, 504, 'origin_timeout');
});

it('fails on an origin that is down or cut short', async () => {
  const down = await serve({ caches: { c: { origin: `http://127.0.0.1:${await freePort()}/{key}` } } });
  expectProblem(await down.get(K), 502, 'origin_failed', /ECONNREFUSED/);
  const cut = await behind((_, response) => response.write('part', () => response.destroy()));
  expectProblem(await cut.api.get(K), 502, 'origin_failed');
});

it('applies admission, and loads nothing for a peek', async () => {
  const { api, origin } = await behind(answering(200), { policy: 'cuckoo' });
  expect([(await api.head(K)).status, (await api.get(`${K}?peek=true`)).status]).toEqual([404, 404]);
  for (const _ of range(4)) expect((await api.get(K)).text).toBe('body');
  expect(origin.requests).toHaveLength(2);
});

it("loads a batch's misses, and takes tags from Cache-Tag", async () => {
  const { api } = await behind(answering(200, { 'cache-tag': 'a, b' }));
  expect((await api.post('/batch?ns=c', [{ op: 'get', key: 'k' }])).json()).toMatchObject([{ value: 'body' }]);
  expect((await api.post('/invalidate?ns=c&tag=b')).json()).toEqual({ removed: 1 });
});

it("passes on none of the caller's headers", async () => {
  const { api, origin } = await behind(answering(200), {}, { tokens: [{ token: 't', access: 'read' }] });
  await api.as('t').get(K, { cookie: 'a=b' });
  expect(Object.keys(origin.requests[0].headers).sort()).toEqual([
    'accept-encoding',
    'connection',
    'host',
    'user-agent',
  ]);
});

it('bounds the loads under way', async () => {
  const { api, origin, nextLoad, missesReach } = await behind(undefined, { originConcurrency: 2 });
  const answers = range(6).map((i) => api.get(`${K}${i}`));
  await missesReach(6);
  for (const done of range(6)) {
    const load = await nextLoad();
    expect(origin.requests.length).toBeLessThanOrEqual(done + 2);
    load.end('v');
  }
  expect((await Promise.all(answers)).map(({ text }) => text).join('')).toBe('vvvvvv');
});

it.each([
  ['DELETE', K],
  ['POST', '/invalidate?ns=c&all=true'],
  ['POST', '/invalidate?ns=c&tag=t'],
])('lets %s %s win over a load', async (method, path) => {
  const { api, nextLoad, missesReach } = await behind();
  const early = api.get(K);
  const load = await nextLoad();
  await api.send(method, path);
  const later = api.get(K);
  await missesReach(2);
  load.setHeader('cache-tag', 't').end('outdated');
  expect((await early).headers['cache-status']).toContain('overtaken');
  expect((await api.head(K)).status).toBe(404);
  (await nextLoad()).end('fresh');
  expect((await later).text).toBe('fresh');
});

it('lets a write win over a load', async () => {
  const { api, nextLoad } = await behind();
  const early = api.get(K);
  const load = await nextLoad();
  await api.put(K, 'written');
  load.end('outdated');
  expect([(await early).text, (await api.get(K)).text]).toEqual(['written', 'written']);
});

describe('stale values', () => {
  const expired = async (settings) => {
    const setup = await behind(undefined, { ttl: 10, ...settings });
    await setup.api.put(K, 'old');
    setup.api.clock.advance(15);
    return setup;
  };

  it('are not served unless asked for', async () => {
    const { api, nextLoad } = await expired({});
    const answer = api.get(K);
    (await nextLoad()).writeHead(500).end();
    expect((await answer).status).toBe(502);
  });

  it('are served while one reload runs', async () => {
    const { api, origin, nextLoad } = await expired({ staleWhileRevalidate: 30 });
    const headers = { 'cache-status': 'Larder; hit; ttl=-5; detail=stale-while-revalidate' };
    for (const _ of range(3)) expect(await api.get(K)).toMatchObject({ text: 'old', headers });
    (await nextLoad()).end('new');
    await until(async () => (await api.get(K)).text).toBe('new');
    expect(origin.requests).toHaveLength(1);
  });

  it('stand in for a failing origin, for as long as allowed', async () => {
    const { api, nextLoad } = await expired({ staleIfError: 30 });
    for (const status of [200, 502]) {
      const answer = api.get(K);
      (await nextLoad()).writeHead(503).end();
      expect((await answer).status).toBe(status);
      api.clock.advance(25);
    }
  });
});

describe('a key', () => {
  const template = new UrlTemplate('http://backend.test/items/{key}.json?id={key}');

  it('is escaped in the path and the query', () => {
    expect(template.targetFor('a/b?c#d&$& @é')).toBe(
      '/items/a/b%3Fc%23d%26%24%26%20%40%C3%A9.json?id=a%2Fb%3Fc%23d%26%24%26%20%40%C3%A9',
    );
  });

  it.each(['..', '../admin', 'a/../../b', '..\\x', '%2e%2e/x', '..;/x', '/other.test/x'])('cannot be %s', (key) => {
    expect(() => template.targetFor(key)).toThrow(/segment/);
  });

  it.each(['http://{key}.test/', 'http://backend.test{key}', 'file:///{key}', 'http://backend.test/x'])(
    'has no place in %s',
    (text) => expect(() => new UrlTemplate(text)).toThrow(/path or query/),
  );
});
