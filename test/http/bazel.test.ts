import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { filesOfResult } from '../../src/http/protocols/bazel-results.js';
import { sha256, uploadAction } from '../support/bazel.js';
import { range } from '../support/caches.js';
import { onDisk } from '../support/disk.js';
import { expectProblem, serve } from '../support/http.js';

const BASE = '/caches/c';

describe.each(['memory', 'disk'])('protocol bazel in %s', (storage) => {
  const start = (settings) => onDisk({ storage, protocol: 'bazel', ...settings });

  it('misses on a result once any file that it names is gone', async () => {
    const api = await start();
    for (const i of range(4)) {
      const { path, result, files } = await uploadAction(api, BASE, `action ${i}`);
      expect((await api.get(path)).bytes).toEqual(result);
      await api.delete(files[i]);
      expect([(await api.get(path)).status, (await api.head(path)).status]).toEqual([404, 404]);
    }
    expect(await api.json(BASE)).toMatchObject({ hits: 4, misses: 4 });
  });

  it('keeps the files of a result that is hit, though nobody reads them', async () => {
    const api = await start({ maxEntries: 12 });
    const { path } = await uploadAction(api, BASE, 'library');
    for (const i of range(6)) {
      await uploadAction(api, BASE, `application ${i}`);
      expect((await api.get(path)).status).toBe(200);
    }
  });

  it('refuses a file under another hash, keeps one copy of a right one, and always has the empty file', async () => {
    const api = await start();
    const path = `${BASE}/cas/${sha256('good')}`;
    expectProblem(await api.put(path, 'evil'), 400, 'digest_mismatch');
    const { etag } = (await api.put(path, 'good')).headers;
    expectProblem(await api.put(path, 'evil'), 400, 'digest_mismatch');
    expect(await api.put(path, 'good')).toMatchObject({ status: 204, headers: { etag } });
    expect([(await api.get(path)).text, (await api.get(`${BASE}/cas/${sha256('')}`)).status]).toEqual(['good', 200]);
  });
});

it('keeps the entries of a cache that gets the protocol later, and loads a result with its files', async () => {
  const far = await serve({ caches: { c: {} } });
  const { path, files } = await uploadAction(far, BASE, 'action');
  await far.put(BASE, { protocol: 'bazel' });
  const near = await serve({ caches: { c: { protocol: 'bazel', origin: `${far.url}${BASE}/{key}` } } });
  expect([(await near.get(path)).status, (await near.json(BASE)).entries]).toEqual([200, 1 + files.length]);
});

it('finds nothing but hashes in any bytes, or throws', () => {
  fc.assert(
    fc.property(fc.uint8Array({ maxLength: 200 }), (bytes) => {
      let named = [];
      try {
        named = Object.values(filesOfResult(bytes)).flat();
      } catch (error) {
        expect(error).toBeInstanceOf(Error);
      }
      expect(named.filter((hash) => !/^[0-9a-f]{64}$/.test(hash))).toEqual([]);
    }),
  );
});
