import { expect, it, onTestFinished } from 'vitest';
import { freePort } from '../../load/support/processes.js';
import { LarderClient, LarderConnectionError, LarderError, LarderTimeoutError } from '../../src/client/index.js';
import { range } from '../support/caches.js';
import { mockServer, serve } from '../support/http.js';

async function connected(options, settings) {
  const client = new LarderClient({ url: (await serve(settings)).url, cache: 'new', ...options });
  onTestFinished(() => client.close());
  return client;
}

it('runs batches and invalidates', async () => {
  const client = await connected();
  expect(await client.invalidate({ all: true })).toBe(0);
  const value = Buffer.from([255, 0]);
  const items = [
    { op: 'put', key: 'a', value, tags: ['t'] },
    { op: 'put', key: 'b', value: 'é' },
    ...['a', 'b', 'c'].map((key) => ({ op: 'get', key })),
  ];
  expect((await client.batch(items)).slice(2)).toMatchObject([{ value }, { value: Buffer.from('é') }, { status: 404 }]);
  expect([await client.invalidate({ tag: 't' }), await client.invalidate({ prefix: 'b' })]).toEqual([1, 1]);
});

it('says when a write was not admitted', async () => {
  expect(await (await connected({ cache: 'cuckoo' })).set('k', 'v')).toEqual({ stored: false, reason: 'admission' });
});

it("computes once for many callers, who share the loader's failure, and gives the lease up at once", async () => {
  const client = await connected();
  let calls = 0;
  const compute = async () => {
    if (++calls === 1) throw new Error('first try');
    return `try ${calls}`;
  };
  for (const expected of ['first try', 'try 2']) {
    const results = await Promise.allSettled(range(30).map(() => client.getOrSet('k', compute, { leaseMs: 600_000 })));
    expect(results.map(({ value, reason }) => reason?.message ?? `${value.value}`)).toEqual(Array(30).fill(expected));
  }
});

it('gives a computed value to its caller, but does not store it over a delete', async () => {
  const client = await connected();
  const entry = await client.getOrSet('k', () => client.delete('k').then(() => 'late'));
  expect([`${entry.value}`, await client.get('k')]).toEqual(['late', undefined]);
});

it('throws typed errors', async () => {
  const reader = await connected({ token: 'r' }, { tokens: [{ token: 'r', access: 'read' }] });
  const failureAt = (url) => new LarderClient({ url, cache: 'c', timeoutMs: 300 }).get('k').catch((error) => error);
  const forbidden = await reader.set('k', 'v').catch((error) => error);
  expect(forbidden).toBeInstanceOf(LarderError);
  expect(forbidden).toMatchObject({ code: 'forbidden', status: 403 });
  expect(await failureAt((await mockServer(() => {})).url)).toBeInstanceOf(LarderTimeoutError);
  expect(await failureAt(`http://127.0.0.1:${await freePort()}`)).toBeInstanceOf(LarderConnectionError);
  const stranger = await mockServer((_, response) => response.writeHead(404).end('Not here'));
  expect(await failureAt(stranger.url)).toMatchObject({ code: 'bad_response', status: 404 });
});
