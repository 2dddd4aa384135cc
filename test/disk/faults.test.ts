import { chmodSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { getSystemErrorName } from 'node:util';
import { expect, it, onTestFinished, vi } from 'vitest';
import { isFull } from '../../src/disk/system.js';
import { workers } from '../../src/disk/workers.js';
import { MIB, range } from '../support/caches.js';
import { entryFilesIn, onDisk } from '../support/disk.js';
import { injectFaults } from '../support/faults.js';
import { chunkOf, expectProblem, mockServer, statusesIn, until } from '../support/http.js';

const K = '/caches/c/k';
const keysOf = async (api) => (await api.json('/keys?ns=c&limit=1000')).keys.map(({ key }) => key).sort();

it('knows a quota by the error that this release of Node gives for it', () => {
  const errno = -constants.errno.EDQUOT;
  expect([isFull({ errno, code: getSystemErrorName(errno) }), isFull({ errno: -5, code: 'EIO' })]).toEqual([
    true,
    false,
  ]);
});

it('evicts the oldest entry and carries on when the disk is full, but never the entry being replaced', async () => {
  const api = await onDisk();
  for (const key of 'abc') await api.put(`/caches/c/${key}`, 'v');
  injectFaults().arm('ENOSPC', 0);
  expect((await api.put('/caches/c/a', 'new')).status).toBe(204);
  expect(await keysOf(api)).toEqual(['a', 'c']);
});

it('replaces a value that does not fit beside its successor, and evicts little for it', async () => {
  const api = await onDisk({ maxBytes: 4 * MIB });
  await api.put(`${K}2`, 'v');
  const { etag } = (await api.put(K, Buffer.alloc(3 * MIB))).headers;
  expect((await api.put(K, Buffer.alloc(3 * MIB), { 'if-match': etag })).status).toBe(204);
  expect(await keysOf(api)).toEqual(['k', 'k2']);
});

it.each(['memory', 'disk'])("refuses a value over the cache's own maxValueBytes, in %s", async (storage) => {
  const api = await onDisk({ storage, maxValueBytes: 1000 });
  expectProblem(await api.put(K, 'v'.repeat(1001)), 413, 'value_too_large', /maxValueBytes \(1000/);
  const upload = await api.raw();
  upload.start(`PUT ${K}`, 'Transfer-Encoding: chunked');
  upload.socket.write(chunkOf('v'.repeat(1001)));
  await upload.read(/413/);
  expect((await api.put(K, 'v'.repeat(1000))).status).toBe(201);
});

it('writes one copy at a time of a key that many upload at once', async () => {
  const api = await onDisk();
  const uploads = await Promise.all(range(4).map(() => api.raw()));
  for (const upload of uploads) {
    upload.start(`PUT ${K}`, `Content-Length: ${MIB}`);
    upload.socket.write(Buffer.alloc(MIB - 1));
  }
  await until(() => api.cache.disk.space.inUse).toBeGreaterThan(MIB / 2);
  await api.put(`${K}2`, Buffer.alloc(MIB));
  expect(api.cache.disk.space.inUse).toBeLessThanOrEqual(1.1 * MIB);
  for (const { socket } of uploads) socket.write('v');
  const answers = await Promise.all(uploads.map((upload) => upload.read(/\r\n\r\n/)));
  expect(answers.flatMap(statusesIn).sort()).toEqual([201, 204, 204, 204]);
});

it('serves reads and other uploads while slow uploads hold the whole in-flight budget', async () => {
  const api = await onDisk({}, { maxInflightBytes: MIB });
  for (const path of [K, '/caches/memory/k']) await api.put(path, Buffer.alloc(MIB));
  for (const i of range(8)) (await api.raw()).start(`PUT ${K}${i}`, `Content-Length: ${2 * MIB}`);
  await until(() => api.inflight.bytes).toBeGreaterThanOrEqual(MIB);
  for (const path of [K, '/caches/memory/k']) expect((await api.get(path)).bytes).toHaveLength(MIB);
  expect((await api.put(`${K}-other`, Buffer.alloc(MIB))).status).toBe(201);
});

it.each([
  ['priority-expiry', 'k1'],
  ['heaped', 'k0'],
])('keeps the order of %s through a crash', async (policy, first) => {
  const api = await onDisk({ policy });
  for (const i of range(20)) await api.put(`${K}${i}`, 'v');
  await api.get(`${K}0`);
  await api.cache.disk.idle();
  expect((await (await api.crash()).post('/evict?ns=c')).json().evicted[0].key).toBe(first);
});

it('starts with an index that cannot be opened, and a file that cannot be read', async () => {
  const api = await onDisk();
  for (const i of range(3)) await api.put(`${K}${i}`, 'v');
  const after = await api.crash((folder) => {
    rmSync(join(folder, 'index'), { force: true });
    mkdirSync(join(folder, 'index'));
    writeFileSync(entryFilesIn(folder)[0], 'torn');
    chmodSync(entryFilesIn(folder)[0], 0);
  });
  expect([await keysOf(after), (await after.put(K, 'v')).status]).toEqual([['k1', 'k2'], 201]);
});

it('answers while it removes what a start found unwanted, and brings none of that back', async () => {
  const api = await onDisk();
  for (const i of range(10)) await api.put(`${K}${i}`, 'v');
  const { run } = workers;
  let proceed = () => {};
  const held = new Promise((resolve) => (proceed = resolve));
  const spy = vi.spyOn(workers, 'run').mockImplementation(async (call, parts) => {
    if (call[0] === 'unlink') await held;
    return run.call(workers, call, parts);
  });
  onTestFinished(() => spy.mockRestore());
  const smaller = await api.crash(undefined, { maxEntries: 2 });
  expect([(await smaller.delete(`${K}0`)).status, entryFilesIn(smaller.folder).length]).toEqual([204, 10]);
  expect(await keysOf(await smaller.crash(undefined, {}))).toEqual(['k8', 'k9']);
  proceed();
  await smaller.cache.disk.idle();
  expect(readdirSync(smaller.folder).filter((name) => name !== 'index')).toHaveLength(2);
});

it('brings back no entry whose tags a 304 has changed', async () => {
  let tag = 'old';
  const origin = await mockServer(({ headers }, response) =>
    response
      .writeHead(headers['if-none-match'] ? 304 : 200, { etag: '"1"', 'cache-tag': tag, 'cache-control': 'max-age=9' })
      .end('v'),
  );
  const api = await onDisk({ origin: `${origin.url}/{key}` });
  for (const next of ['new', 'new', 'new']) {
    await api.get(K);
    await api.cache.disk.idle();
    if (origin.requests.length < 3) api.clock.advance(10);
    tag = next;
  }
  expect(await keysOf(await api.crash())).toEqual([]);
  expect((await (await api.restart()).json('/keys?ns=c')).keys).toMatchObject([{ tags: ['new'], ttl: 9 }]);
});
