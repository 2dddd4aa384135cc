import { describe, expect, it } from 'vitest';
import { range, START_MS } from '../support/caches.js';
import { expectProblem, serve } from '../support/http.js';

const NOW = START_MS / 1000;
const steps = (answer) => answer.json().evicted.map(({ key, reason }) => `${key} ${reason}`);

describe('/evict', () => {
  it('takes the expired, then the lowest priority, then the least recently used', async () => {
    const api = await serve({ caches: { c: { clock: 'manual' } } });
    const entries = { a: [5, 100], b: [15, 3], c: [5, 10], d: [1, 15], e: [5, 150] };
    for (const [key, [priority, expiry]] of Object.entries(entries)) {
      await api.put(`/caches/c/${key}?priority=${priority}&expiry=${expiry}`, key);
    }
    api.clock.advance(1e6);
    expect((await api.get('/caches/c/c')).text).toBe('c');
    const answer = await api.post('/evict?now=5&ns=c&count=9');
    expect(steps(answer)).toEqual(['b expired', 'd policy', 'a policy', 'e policy', 'c policy']);
    expect((await api.post('/evict?now=5')).json()).toEqual({ evicted: [] });
  });

  it("counts only a rewrite's priority and expiry", async () => {
    const api = await serve({ caches: { c: { clock: 'manual' } } });
    await api.put('/caches/c/a?priority=0&expiry=1', 'v');
    await api.put('/caches/c/b?priority=5', 'v');
    await api.put('/caches/c/a?priority=9&expiry=100', 'v');
    expect(steps(await api.post('/evict?now=50&count=5'))).toEqual(['b policy', 'a policy']);
  });

  it('leaves its now to a full cache on a manual clock', async () => {
    const api = await serve({ caches: { c: { clock: 'manual', maxEntries: 2 } } });
    await api.post('/evict?now=10');
    for (const path of ['low', 'past?priority=9&expiry=10', 'new']) await api.put(`/caches/c/${path}`, 'v');
    expect((await api.json('/keys?ns=c')).keys.map(({ key }) => key).sort()).toEqual(['low', 'new']);
  });

  it('steps in every cache without ns, whatever the Content-Type', async () => {
    const api = await serve({ caches: { a: {}, b: {} } });
    for (const path of ['a/1', 'a/2', 'b/1']) await api.put(`/caches/${path}`, 'v');
    const answer = await api.post('/evict', undefined, { 'content-type': 'application/json' });
    expect(answer.json().evicted).toEqual(['a', 'b'].map((ns) => ({ ns, key: '1', reason: 'policy' })));
  });

  it('removes only the expired if asked, and never moves a wall clock', async () => {
    const api = await serve({ caches: { c: {} } });
    for (const path of ['a?ttl=5', 'b?ttl=6', 'c']) await api.put(`/caches/c/${path}`, 'v');
    expect((await api.post(`/evict?only=expired&now=${NOW + 60}`)).json()).toEqual({ removed: 2 });
    await api.put('/caches/c/d?ttl=5', 'v');
    expect((await api.get('/caches/c/d')).headers['larder-ttl']).toBe('5');
  });

  it.each(['now=soon', 'now=-1', 'now=', 'count=1.5', 'only=live'])('refuses %s', async (query) => {
    expectProblem(await (await serve()).post(`/evict?${query}`), 400, 'invalid_parameter', query.split('=')[0]);
  });
});

describe('/pop', () => {
  it('gives live entries, oldest first', async () => {
    const api = await serve();
    await api.put('/caches/heaped/gone?ttl=1', 'v');
    await api.put('/caches/heaped/%C3%A9', '"é"\n', { 'content-type': 'text/plain' });
    await api.put('/caches/heaped/bytes', Buffer.from([255, 0]));
    api.clock.advance(1);
    expect((await api.post('/pop?ns=heaped&count=5')).json().entries).toEqual([
      { key: 'é', value: '"é"\n', contentType: 'text/plain', writtenAt: NOW },
      { key: 'bytes', base64: '/wA=', contentType: 'application/octet-stream', writtenAt: NOW },
    ]);
  });

  it('gives each entry to one caller, and loses none to the size limit', async () => {
    const api = await serve({ maxBatchBytes: 4096 });
    for (const i of range(200)) await api.put(`/caches/heaped/${i}`, 'v'.repeat(i === 7 ? 9000 : 500));
    const answers = await Promise.all(range(50).map(() => api.post('/pop?ns=heaped&count=100')));
    const keys = answers.flatMap((answer) => answer.json().entries.map(({ key }) => Number(key)));
    expect(keys.sort((a, b) => a - b)).toEqual(range(200));
  });
});

describe('/keys', () => {
  it('pages through a prefix, top level first', async () => {
    const api = await serve({ caches: { c: { policy: 'common-cache', shrink: false } } });
    for (const i of range(150)) await api.put(`/caches/c/${i % 3 ? 'go' : 'no'}${i}`, 'abc');
    for (const _ of range(20)) await api.get('/caches/c/go7');
    const listed = [];
    for (let cursor = ''; cursor !== null; ) {
      const page = await api.json(`/keys?ns=c&prefix=go&limit=7&cursor=${cursor}`);
      listed.push(...page.keys);
      cursor = page.cursor;
    }
    expect(new Set(listed.map(({ key }) => key)).size).toBe(100);
    expect(listed).toHaveLength(100);
    expect(listed[0]).toMatchObject({ key: 'go7', level: 0, bytes: 3 });
    expect(listed).toEqual(listed.toSorted((a, b) => a.level - b.level));
    expect((await api.json('/keys?ns=c')).keys).toHaveLength(100);
    expectProblem(await api.get('/keys?ns=c&limit=1001'), 400, 'invalid_parameter', /1000/);
  });
});

describe('/invalidate', () => {
  it('removes by prefix, by tag or all', async () => {
    const api = await serve({ caches: { c: {} } });
    for (const path of ['u/1?tags=a', 'u/2', 'v/1?tags=a,b', 'v/2?tags=ab', 'w?tags=a', 'w']) {
      await api.put(`/caches/c/${path}`, 'v');
    }
    const removed = async (query) => (await api.post(`/invalidate?ns=c&${query}`)).json().removed;
    expect([await removed('prefix=u/'), await removed('tag=a'), await removed('all=true')]).toEqual([2, 1, 2]);
  });

  it.each(['', 'prefix=', 'all=false', 'prefix=a&tag=b'])('removes nothing for "%s"', async (query) => {
    const api = await serve();
    await api.put('/caches/heaped/a', 'v');
    expectProblem(await api.post(`/invalidate?ns=heaped&${query}`), 400, 'invalid_parameter');
    expect((await api.get('/caches/heaped/a')).status).toBe(200);
  });
});
