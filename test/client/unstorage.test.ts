import { createStorage } from 'unstorage';
import httpDriver from 'unstorage/drivers/http';
import { expect, it } from 'vitest';
import { serve } from '../support/http.js';

it("works as unstorage's HTTP backend", async () => {
  const api = await serve();
  const storage = createStorage({ driver: httpDriver({ base: `${api.url}/caches/app` }) });
  await storage.setItem('user:1', { name: 'é' }, { ttl: 60 });
  await storage.setItem('word', 'hello');
  expect([await storage.getItem('user:1'), await storage.getItem('word')]).toEqual([{ name: 'é' }, 'hello']);
  await storage.removeItem('word');
  await storage.removeItem('word');
  expect([await storage.hasItem('user:1'), await storage.hasItem('word')]).toEqual([true, false]);
  api.clock.advance(60);
  expect(await storage.getItem('user:1')).toBeNull();
});
