import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { expect, it } from 'vitest';
import { resolveConfig } from '../../src/config/server-settings.js';
import { Random } from '../../src/support/random.js';
import { MIB, range } from '../support/caches.js';
import { entryFilesIn, onDisk, spaceOf } from '../support/disk.js';
import { chunkOf, expectProblem, serve, until } from '../support/http.js';

const K = '/caches/c/k';

it('keeps the space really taken within maxBytes, with uploads under way', async () => {
  const maxBytes = 6 * MIB;
  const api = await onDisk({ maxBytes }, { maxValueBytes: 1000 });
  await api.put(K, 'v');
  let peak = 0;
  const watch = setInterval(() => (peak = Math.max(peak, spaceOf(api.folder))), 2);
  const random = new Random(1);
  const writer = async (id) => {
    for (const i of range(20)) {
      const length = random.below([300, 70_000, 2.5 * MIB][random.below(3)]);
      expect([201, 204]).toContain((await api.put(`${K}${id}-${i % 15}`, Buffer.alloc(length, 1))).status);
    }
  };
  await Promise.all(range(6).map(writer)).finally(() => clearInterval(watch));
  expect([peak > maxBytes / 2, peak <= maxBytes]).toEqual([true, true]);
  expect((await api.put(K, Buffer.alloc(maxBytes - 64 * 1024))).status).toBe(201);
  expectProblem(await api.put(K, Buffer.alloc(maxBytes)), 413, 'value_too_large', /maxBytes/);
  await api.post('/invalidate?ns=c&all=true');
  await until(() => readdirSync(api.folder)).toEqual([]);
  expect(api.cache.disk.space).toMatchObject({ stored: 0, inUse: 0, leaving: 0, logBytes: 0 });
});

it('evicts only for the part of an upload that came, and keeps none of it', async () => {
  const api = await onDisk({ maxBytes: 4 * MIB });
  for (const i of range(40)) await api.put(`${K}${i}`, Buffer.alloc(100_000));
  const upload = await api.raw();
  upload.start(`PUT ${K}`, `Content-Length: ${3.5 * MIB}`);
  upload.socket.write(Buffer.alloc(600_000));
  await until(() => readdirSync(api.folder).some((name) => name.startsWith('draft'))).toBe(true);
  expect((await (await api.crash()).get(K)).status).toBe(404);
  upload.socket.destroy();
  await until(() => api.cache.disk.space.inUse + api.cache.disk.space.leaving).toBe(0);
  expect(api.cache.store.size).toBeGreaterThan(30);
  expect(entryFilesIn(api.folder)).toHaveLength(api.cache.store.size);
  expect(readdirSync(api.folder).filter((name) => name.startsWith('draft'))).toEqual([]);
});

it('refuses a chunked body once it outgrows the cache', async () => {
  const api = await onDisk({ maxBytes: MIB });
  const upload = await api.raw();
  upload.start(`PUT ${K}`, 'Transfer-Encoding: chunked');
  upload.socket.write(`${chunkOf('v'.repeat(2 * MIB))}0\r\n\r\n`);
  await upload.read(/413 .*maxBytes/s);
});

it('counts a removed file for as long as it is read', async () => {
  const api = await onDisk({ maxBytes: 20 * MIB });
  await api.put(K, Buffer.alloc(14 * MIB));
  const reader = await api.raw();
  reader.start(`GET ${K}`);
  await once(reader.socket, 'readable');
  await api.delete(K);
  expect((await api.json('/caches/c')).diskBytes).toBeGreaterThan(14 * MIB);
  const write = api.put(K, Buffer.alloc(14 * MIB));
  await until(() => api.cache.disk.space.inUse).toBeGreaterThan(19 * MIB);
  reader.socket.destroy();
  expect((await write).status).toBe(201);
});

it('lets a file that cannot be removed cost nothing but its space, and never brings its value back', async () => {
  const api = await onDisk();
  await api.put(K, 'old');
  const [file] = entryFilesIn(api.folder);
  const bytes = readFileSync(file);
  rmSync(file);
  mkdirSync(file);
  expect([(await api.delete(K)).status, (await api.put(`${K}2`, 'v')).status]).toEqual([204, 201]);
  const after = await api.crash((folder) => {
    rmSync(join(folder, basename(file)), { recursive: true });
    writeFileSync(join(folder, basename(file)), bytes);
  });
  expect([(await after.get(K)).status, (await after.get(`${K}2`)).text]).toEqual([404, 'v']);
  await after.cache.disk.idle();
  expect(readdirSync(after.folder)).toHaveLength(2);
});

it('promises no delete that the disk could neither carry out nor record', async () => {
  const api = await onDisk();
  await api.put(K, 'v');
  const [file] = entryFilesIn(api.folder);
  rmSync(file);
  for (const path of [file, join(api.folder, 'removed')]) mkdirSync(path);
  for (const _ of range(2)) expectProblem(await api.delete(K), 507, 'storage_failed');
  rmSync(file, { recursive: true });
  expect((await api.delete(K)).status).toBe(204);
});

it('needs maxBytes and a dataDir, and changes storage only while empty', async () => {
  const disk = { storage: 'disk', maxBytes: MIB };
  expectProblem(await (await serve()).put('/caches/c', disk), 400, 'invalid_settings', /dataDir/);
  expect(() => resolveConfig({ caches: { c: disk } })).toThrow(/dataDir/);
  const api = await onDisk();
  expectProblem(await api.put('/caches/d', { storage: 'disk' }), 400, 'invalid_settings', /maxBytes/);
  await api.put(K, 'v');
  expectProblem(await api.put('/caches/c', { storage: 'memory' }), 409, 'settings_conflict');
  await api.delete(K);
  expect((await api.put('/caches/c', { storage: null })).json().settings.storage).toBe('memory');
  expect(existsSync(api.folder)).toBe(false);

  const upload = await api.raw();
  upload.start(`PUT ${K}`, 'Content-Length: 1', 'Expect: 100-continue');
  await upload.read(/100 Continue/);
  await api.put('/caches/c', disk);
  upload.socket.write('v');
  await upload.read(/409 .*changed its storage/s);
  expect([(await api.put(K, 'v')).status, entryFilesIn(api.folder).length]).toEqual([201, 1]);
});

it('pops no value that is too large to answer with', async () => {
  const api = await onDisk({}, { maxValueBytes: 1000 });
  await api.put(K, 'v'.repeat(2000));
  expectProblem(await api.post('/pop?ns=c'), 413, 'response_too_large');
  expect((await api.head(K)).status).toBe(200);
});

it('serves memory caches and other files while one call to the disk hangs', async () => {
  const api = await onDisk();
  for (const path of [K, `${K}2`, '/caches/memory/k']) await api.put(path, 'v');
  const [file] = entryFilesIn(api.folder);
  rmSync(file);
  // Opening a pipe waits for its other end.
  execFileSync('mkfifo', [file]);
  const stuck = api.get(K);
  await until(() => api.cache.counters.hits).toBe(1);
  expect([(await api.get('/caches/memory/k')).text, (await api.get(`${K}2`)).text]).toEqual(['v', 'v']);
  await writeFile(file, '');
  expect((await stuck).status).toBe(404);
});
