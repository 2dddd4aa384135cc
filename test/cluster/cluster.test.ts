import { expect, it, onTestFinished, vi } from 'vitest';
import { freePort } from '../../load/support/processes.js';
import { ConcurrencyLimit } from '../../src/cluster/concurrency-limit.js';
import { PauseDetector } from '../../src/cluster/pause-detector.js';
import { buildApp } from '../../src/index.js';
import { range } from '../support/caches.js';
import { serve, until } from '../support/http.js';

it('lets a call pass requests that are stuck, and leaves every call one when all that are shared are taken', async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const overlap = new ConcurrencyLimit();
  let started = 0;
  void overlap.each(range(1000), () => new Promise(() => started++));
  expect(started).toBe(16);
  await vi.advanceTimersByTimeAsync(10_000);
  expect(started).toBe(513);
  const done = [];
  await overlap.each(range(50), async (i) => void done.push(i));
  expect(done).toEqual(range(50));
});

it('refuses writes for a moment after a long pause only', () => {
  let now = 0;
  const pauses = new PauseDetector(() => now);
  pauses.stop();
  const refusals = [9000, 9000, 11_000, 900, 200].map((ms) => {
    now += ms;
    try {
      return pauses.checkAwake();
    } catch (error) {
      return error.status;
    }
  });
  expect(refusals).toEqual([undefined, undefined, 503, 503, undefined]);
});

it('takes definitions from a peer that was down at the start, and keeps its own', async () => {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const api = await serve({ peers: [url], proxy: url, shutdownDelay: 0, caches: { own: { ttl: 1 } } });
  const peer = await buildApp({ logLevel: 'silent' });
  onTestFinished(() => peer.close());
  for (const name of ['own', 'made']) await peer.inject({ method: 'PUT', url: `/caches/${name}`, body: { ttl: 9 } });
  await peer.listen({ host: '127.0.0.1', port });
  await until(() => api.services.registry.caches.map(({ name, settings }) => [name, settings.ttl])).toEqual([
    ['own', 1],
    ['made', 9],
  ]);
});
