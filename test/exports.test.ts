import { readdirSync, readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import * as client from '../src/client/index.js';
import * as main from '../src/index.js';
import { fakeClock } from './support/caches.js';

it('exports these names', () => {
  expect(Object.keys(main).sort()).toEqual(['Problem', 'buildApp', 'createCache', 'larderPlugin']);
  expect(Object.keys(client).sort()).toEqual([
    'KeyvLarder',
    'LarderClient',
    'LarderConnectionError',
    'LarderError',
    'LarderTimeoutError',
  ]);
});

it('has a client that loads none of the server', () => {
  const built = readdirSync('dist/client').filter((name) => name.endsWith('.js'));
  const imports = built.flatMap(
    (name) => readFileSync(`dist/client/${name}`, 'utf8').match(/(?<=from ').*(?=')/g) ?? [],
  );
  expect(imports.filter((path) => !/^(\.\/|node:)/.test(path))).toEqual([]);
});

it('gives a cache in process, which copies values in and out', async () => {
  const clock = fakeClock();
  const cache = main.createCache({ maxEntries: 3, ttl: '1m' }, clock);
  const value = Buffer.from('abc');
  cache.set('a', value, { priority: 1, ttl: 'never', tags: ['t'] });
  value.fill(0);
  cache.get('a').fill(0);
  for (const key of 'bcd') cache.set(key, key);
  expect([`${cache.get('a')}`, cache.get('b')]).toEqual(['abc', undefined]);
  expect(cache.evict()).toEqual([{ key: 'c', reason: 'policy' }]);
  clock.advance(60);
  expect((await cache.keys()).keys).toMatchObject([{ key: 'a' }]);
  expect(await cache.invalidate({ tag: 't' })).toBe(1);
  expect(() => cache.set('k', 'v', { tll: 1 })).toThrow(/Did you mean ttl/);
  await cache.close();
  expect(() => cache.get('a')).toThrow(main.Problem);
  expect(() => main.createCache({ policy: 'lru' })).toThrow(/must be one of/);
});

it('gives an app to embed, which takes routes and injected requests', async () => {
  const app = await main.buildApp({ logLevel: 'silent' });
  app.post('/own', () => ({ mine: true }));
  expect((await app.inject({ method: 'PUT', url: '/caches/c/a/b', payload: 'v' })).statusCode).toBe(201);
  expect((await app.inject('/caches/c/a%2Fb')).body).toBe('v');
  const batch = await app.inject({ method: 'POST', url: '/batch?ns=c', payload: [{ op: 'get', key: 'a/b' }] });
  expect(batch.json()).toMatchObject([{ value: 'v' }]);
  expect((await app.inject({ method: 'POST', url: '/own' })).json()).toEqual({ mine: true });
  await app.close();
});
