import { expect, it } from 'vitest';
import { range } from '../support/caches.js';
import { bytesFor } from '../support/disk.js';
import { expectProblem, mockServer } from '../support/http.js';
import { smallDisk } from '../support/small-disk.js';
import { builtLarder } from '../support/tools.js';

const DISK = { storage: 'disk', maxBytes: '1GiB' };

it.each(['size=2m', 'size=64m,nr_inodes=30'])(
  'evicts and carries on, and starts again, on a disk with %s',
  async (limits) => {
    const { dataDir, wrap, fill } = await smallDisk(limits);
    const settings = { dataDir, caches: { c: DISK, idle: DISK } };
    const api = await builtLarder(settings, { wrap });
    expect(api.process.output).toMatch(/maxBytes add up to/);
    const write = async (writer) => {
      for (const i of range(40))
        expect((await api.put(`/caches/c/${writer}-${i}`, bytesFor(i, 90_000))).status).toBe(201);
    };
    await Promise.all(range(4).map(write));
    expect((await api.put('/caches/idle/k', 'v')).status).toBe(201);
    expect((await api.put('/caches/c/last', bytesFor(1, 300_000))).status).toBe(201);
    await api.process.stop('SIGKILL');
    fill();
    const again = await builtLarder(settings, { wrap });
    expect((await again.get('/caches/c/last')).bytes.equals(bytesFor(1, 300_000))).toBe(true);
    expect([(await again.put('/caches/c/new', 'v')).status, await again.process.stop()]).toEqual([201, 0]);
  },
);

it('refuses only what cannot fit, still delivers loads, and lets a cache be shrunk and dropped', async () => {
  const { dataDir, wrap, fill } = await smallDisk('size=2m');
  const origin = await mockServer((_, response) => response.end(bytesFor(2, 3_000_000)));
  const caches = { nx: { ...DISK, protocol: 'nx' }, loaded: { ...DISK, origin: `${origin.url}/{key}` } };
  const api = await builtLarder({ dataDir, caches }, { wrap });
  await api.put('/caches/c', DISK);
  await api.put('/caches/c/k', bytesFor(1, 100_000));
  expectProblem(await api.put('/caches/c/k', bytesFor(2, 3_000_000)), 507, 'storage_failed', /disk .* is full/);
  expect((await api.put('/caches/nx/v1/cache/1', bytesFor(2, 3_000_000))).status).toBe(403);
  expect((await api.get('/caches/loaded/k')).bytes.equals(bytesFor(2, 3_000_000))).toBe(true);
  expect((await api.get('/caches/c/k')).bytes.equals(bytesFor(1, 100_000))).toBe(true);
  await api.delete('/caches/c/k');
  fill();
  expect([(await api.put('/caches/c', { maxBytes: '1MiB' })).status, (await api.delete('/caches/c')).status]).toEqual([
    200, 204,
  ]);
});
