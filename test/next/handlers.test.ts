import fc from 'fast-check';
import { expect, it, onTestFinished, vi } from 'vitest';
import { createCacheHandler, createUseCacheHandler } from '../../src/next/index.js';
import { recordAfter, stateOf } from '../../src/next/tag-record.js';
import { serve, until } from '../support/http.js';

const PAGE = {
  kind: 'APP_PAGE',
  rscData: Buffer.from([0, 255]),
  segmentData: new Map([['/a', Buffer.from('b')]]),
  headers: { 'x-next-cache-tags': 'one,two' },
};

async function instances(options = {}) {
  vi.useFakeTimers({ toFake: ['Date'] });
  onTestFinished(() => vi.useRealTimers());
  const api = await serve();
  const context = { fs: { readFile: async () => 'build' } };
  const [a, b] = [options, {}].map((own) => new (createCacheHandler({ url: api.url, ...own }))(context));
  return { api, a, b };
}

it('shares a page with its Buffers and Maps, under a key of any length', async () => {
  const { a, b } = await instances();
  await a.set('é'.repeat(2000), PAGE);
  expect((await b.get('é'.repeat(2000))).value).toEqual(PAGE);
  expect(await b.get('é'.repeat(2001))).toBeNull();
});

it('does not bring a revalidated page back when the record of its tag is evicted', async () => {
  const { api, a, b } = await instances();
  await a.set('/', PAGE);
  await b.revalidateTag('two');
  await api.delete('/caches/next/tag/two');
  await b.set('/other', PAGE);
  expect(await a.get('/')).toBeNull();
});

it('does not serve a page whose render began before a revalidation', async () => {
  const { a, b } = await instances();
  await a.get('/');
  vi.advanceTimersByTime(10);
  await b.revalidateTag('one');
  vi.advanceTimersByTime(10);
  await a.set('/', PAGE);
  expect(await b.get('/')).toBeNull();
});

it('sends a revalidation that failed once the server is back', async () => {
  let isDown = false;
  const send = (...args) => (isDown ? Promise.reject(new TypeError('fetch failed')) : fetch(...args));
  const { a, b } = await instances({ fetch: send, onError() {} });
  await b.set('/', PAGE);
  isDown = true;
  await a.revalidateTag('one');
  expect([await a.get('/'), (await b.get('/')).value]).toEqual([null, PAGE]);
  isDown = false;
  await until(() => b.get('/')).toBeNull();
});

it("serves a 'use cache' result as stale until its tag expires", async () => {
  const handler = createUseCacheHandler({ url: (await instances()).api.url });
  const entry = { tags: ['t'], stale: 5, timestamp: Date.now(), expire: 900, revalidate: 60 };
  void handler.set('k', Promise.resolve({ ...entry, value: new Blob(['text']).stream() }));
  expect(await new Response((await handler.get('k', [])).value).text()).toBe('text');
  await handler.updateTags(['t'], { expire: 10 });
  expect((await handler.get('k', [])).revalidate).toBe(-1);
  vi.advanceTimersByTime(10_000);
  expect(await handler.get('k', [])).toBeUndefined();
});

it('does not serve a stale page for longer because its tag is revalidated again', async () => {
  const { a, b } = await instances();
  await a.set('/', PAGE);
  await b.revalidateTag('one', { expire: 10 });
  vi.advanceTimersByTime(5000);
  await b.revalidateTag('one', { expire: 3600 });
  expect(await a.get('/')).not.toBeNull();
  vi.advanceTimersByTime(5000);
  expect(await a.get('/')).toBeNull();
});

it('reports no failure when two instances revalidate one tag at once', async () => {
  const errors = [];
  const { api, a } = await instances();
  await a.set('/', PAGE);
  const handlers = [0, 1, 2].map(() => createUseCacheHandler({ url: api.url, onError: (error) => errors.push(error) }));
  await Promise.all(handlers.map((handler, i) => handler.updateTags(['one'], { expire: 30 - 10 * i })));
  vi.advanceTimersByTime(10_000);
  expect([errors, await a.get('/')]).toEqual([[], null]);
});

it('never calls a value fresher than one of its revalidations would', () => {
  const RANKS = { fresh: 0, stale: 1, expired: 2 };
  const steps = fc.array(fc.tuple(fc.nat(5), fc.constantFrom(0, 3, 8, Infinity)), { minLength: 1, maxLength: 6 });
  fc.assert(
    fc.property(steps, fc.nat(30), fc.nat(10), (revalidations, computedAt, later) => {
      let [now, record] = [0, undefined];
      const changes = revalidations.map(([wait, expire]) => {
        now += wait;
        const change = { revalidatedAt: now, expiresAt: now + expire };
        record = JSON.parse(JSON.stringify(recordAfter(record, change, now)));
        return change;
      });
      const applying = changes.filter(({ revalidatedAt }) => computedAt <= revalidatedAt);
      const least = Math.max(0, ...applying.map(({ expiresAt }) => (expiresAt <= now + later ? 2 : 1)));
      const rank = RANKS[stateOf(record, computedAt, now + later)];
      expect([rank >= least, rank === 0]).toEqual([true, least === 0]);
    }),
  );
});
