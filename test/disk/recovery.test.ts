import {
  closeSync,
  copyFileSync,
  openSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { scratchFile } from '../../load/support/processes.js';
import { decodeDescription, decodeTrailer, encodeTrailer } from '../../src/disk/format.js';
import { encodeRecord, scanLog } from '../../src/disk/index-log.js';
import { MIB, range } from '../support/caches.js';
import { bytesFor, entryFilesIn, onDisk, spaceOf } from '../support/disk.js';

const K = '/caches/c/k';
const keysOf = async (api) => (await api.json('/keys?ns=c&limit=1000')).keys.sort((a, b) => a.key.localeCompare(b.key));

it.each([
  ['as it is', () => {}],
  ['deleted', (index) => rmSync(index)],
  ['torn', (index) => truncateSync(index, statSync(index).size - 3)],
  ['damaged', (index) => writeFileSync(index, readFileSync(index).fill(1, 150, 160))],
])('has after a crash what was answered for, and no more, with its index %s', async (_, damage) => {
  const api = await onDisk({ maxEntries: 6 });
  for (const key of ['evicted', 'deleted', 'replaced', 'touched', 'purged', 'expired'])
    await api.put(`/caches/c/${key}?ttl=20&tags=${key}`, key);
  await api.put('/caches/c/%C3%A9?priority=7', bytesFor(1, 200_000), { 'content-type': 'text/x' });
  await api.delete('/caches/c/deleted');
  await api.put('/caches/c/replaced', 'new');
  await api.send('PATCH', '/caches/c/touched?ttl=100');
  await api.post('/invalidate?ns=c&tag=purged');
  await api.post('/caches/c/count?increment=41');
  api.clock.advance(30);
  await api.cache.disk.idle();
  const before = await keysOf(api);
  expect(before.map(({ key }) => key)).toEqual(['count', 'é', 'replaced', 'touched']);

  const after = await api.crash((folder) => damage(join(folder, 'index')));
  expect(await keysOf(after)).toEqual(before);
  for (const { key } of before) {
    const [was, is] = await Promise.all(
      [api, after].map((server) => server.get(`/caches/c/${encodeURIComponent(key)}`)),
    );
    expect([is.bytes.equals(was.bytes), is.headers.etag]).toEqual([true, was.headers.etag]);
  }
  expect((await after.post('/caches/c/count?increment=1')).text).toBe('42');
  expect(entryFilesIn(after.folder)).toHaveLength(4);
});

it('takes the newer of two files for one key, even if that has expired', async () => {
  const api = await onDisk();
  await api.put(K, 'old');
  const [old] = entryFilesIn(api.folder);
  const bytes = readFileSync(old);
  await api.put(`${K}?ttl=10`, 'new');
  const withOld = (folder) => writeFileSync(join(folder, basename(old)), bytes);
  expect((await (await api.crash(withOld)).get(K)).text).toBe('new');
  api.clock.advance(11);
  expect((await (await api.crash(withOld)).get(K)).status).toBe(404);
});

it.each([100, 3_000_000])(
  'misses on a value of %i bytes whose file is damaged, torn, swapped or deleted',
  async (length) => {
    const api = await onDisk();
    const damages = [
      (file) => writeFileSync(file, readFileSync(file).fill(0, length - 9, length - 1)),
      (file) => truncateSync(file, length >> 1),
      (file) => copyFileSync(entryFilesIn(api.folder).at(-1), file),
      (file) => rmSync(file),
      (file) => writeFileSync(file, readFileSync(file)),
      () => {},
    ];
    for (const i of damages.keys()) await api.put(`${K}${i}`, bytesFor(i, length));
    // File times move in steps of some milliseconds.
    await sleep(20);
    for (const [i, file] of entryFilesIn(api.folder).entries()) damages[i](file);
    for (const server of [await api.crash(), api]) {
      const reads = await Promise.all(range(6).map((i) => server.get(`${K}${i}`)));
      expect(
        reads.map(({ status, bytes }, i) => (status === 200 ? bytes.equals(bytesFor(i, length)) : status)),
      ).toEqual([404, 404, 404, 404, true, true]);
    }
    expect((await api.get('/metrics')).text).toContain('larder_cache_disk_lost_total{cache="c"} 4');
    await api.cache.disk.idle();
    rmSync(join(api.dataDir, 'disk-v1'), { recursive: true });
    expect([(await api.head(`${K}5`)).status, (await api.put(K, 'v')).status, (await api.get(K)).text]).toEqual([
      404,
      201,
      'v',
    ]);
  },
);

it('cuts an answer short at damage that left no trace on the file, and misses from then on', async () => {
  const api = await onDisk();
  await api.put(K, bytesFor(1, 3_000_000));
  const [file] = entryFilesIn(api.folder);
  utimesSync(file, 1e9, 1e9);
  await api.head(K);
  writeFileSync(file, readFileSync(file).fill(0, 2_000_000, 2_000_009));
  utimesSync(file, 1e9, 1e9);
  await expect(api.get(K)).rejects.toThrow('aborted');
  expect((await api.get(K)).status).toBe(404);
});

it('keeps its files through a bad snapshot, and trims them to a lower limit', async () => {
  const first = await onDisk();
  for (const i of range(20)) await first.put(`${K}${i}`, bytesFor(i, 20_000));
  await first.app.close();
  const snapshot = join(first.dataDir, 'snapshot.larder');
  truncateSync(snapshot, statSync(snapshot).size - 5);
  const second = await first.restart();
  expect(await keysOf(second)).toHaveLength(20);
  const third = await second.crash(undefined, { maxBytes: 130_000 });
  await third.cache.disk.idle();
  expect((await keysOf(third)).map(({ key }) => key)).toEqual(['k15', 'k16', 'k17', 'k18', 'k19']);
  expect(spaceOf(third.folder)).toBeLessThanOrEqual(130_000);
});

it('keeps the folder of a cache that was left out, until another cache has its name', async () => {
  const first = await onDisk();
  await first.put(K, 'old');
  const back = await (await first.restart({}, { caches: {} })).restart({}, {});
  expect((await back.get(K)).text).toBe('old');
  const without = await back.restart({}, { caches: {} });
  await without.put(K, 'new');
  expect((await (await without.restart({}, {})).get(K)).status).toBe(404);
  expect(readdirSync(join(first.dataDir, 'disk-v1'))).toEqual([expect.stringMatching(/^c~/)]);
});

it('finds the caches that first writes made, and lengthens no ttl for a clock that was set back', async () => {
  const api = await onDisk({}, { caches: {}, defaults: { storage: 'disk', maxBytes: MIB } });
  await api.put('/caches/Made/k?ttl=100', 'v');
  api.clock.advance(-3600);
  expect(await (await api.crash()).get('/caches/Made/k')).toMatchObject({
    text: 'v',
    headers: { 'larder-ttl': '100' },
  });
});

it('takes no changed trailer or record for a sound one', async () => {
  const metadata = { length: 5, deadline: 0, modifiedAt: 0, checksum: 1, priority: 2, counter: '12' };
  const description = { metadata, epoch: 'life', key: Buffer.from('key'), attributes: Buffer.from('text/x\n') };
  const trailer = encodeTrailer(description);
  expect(decodeTrailer(trailer)).toEqual(description);
  const changed = (bytes, at, bit) =>
    Buffer.from(bytes.map((byte, i) => (i === at % bytes.length ? byte ^ (1 << bit) : byte)));
  const log = openSync(scratchFile('', 'index'), 'r+');
  onTestFinished(() => closeSync(log));
  fc.assert(
    fc.property(fc.nat(), fc.nat(7), fc.uint8Array({ maxLength: 90 }), (at, bit, noise) => {
      expect(decodeTrailer(changed(trailer, at, bit))).toBeUndefined();
      expect(decodeDescription(Buffer.from(noise))).toBeUndefined();
      writeSync(log, changed(encodeRecord(1, description), at, bit), 0, undefined, 0);
      expect(scanLog(log, () => {})).toBe(0);
    }),
  );
});
