import keyvTestSuite from '@keyv/test-suite';
import { createCache } from 'cache-manager';
import Keyv from 'keyv';
import * as vitest from 'vitest';
import { KeyvLarder } from '../../src/client/index.js';
import { buildApp } from '../../src/index.js';

const { afterAll, expect, it } = vitest;
const app = await buildApp({ logLevel: 'silent', caches: { picky: { policy: 'cuckoo' } } });
const url = await app.listen({ host: '127.0.0.1', port: 0 });
afterAll(() => app.close());

keyvTestSuite(vitest, Keyv, () => new KeyvLarder({ url, cache: 'keyv' }));

it('serves cache-manager, on a policy with admission too', async () => {
  const cache = createCache({ stores: [new Keyv(new KeyvLarder({ url, cache: 'picky' }))] });
  let calls = 0;
  const load = () => cache.wrap('user', () => ({ calls: ++calls }), 60_000);
  expect([await load(), await load()]).toEqual([{ calls: 1 }, { calls: 1 }]);
  await cache.clear();
  expect(await load()).toEqual({ calls: 2 });
});
