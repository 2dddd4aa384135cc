import { expect, it, onTestFinished, vi } from 'vitest';
import { createCacheHandler, createUseCacheHandler } from '../../src/next/index.js';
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
