import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { describe, expect, it, onTestFinished } from 'vitest';
import { testCertificate } from '../../load/support/tls.js';
import { LarderClient } from '../../src/client/client.js';
import { POLICY_NAMES } from '../../src/policies/catalog.js';
import { Random } from '../../src/support/random.js';
import { handleOn, MIB, range } from '../support/caches.js';
import { bytesFor, entryFilesIn, onDisk } from '../support/disk.js';
import { expectProblem, mockServer, requestText, statusesIn, until } from '../support/http.js';
import { popularKeys } from '../support/traces.js';

// What a cache does, wherever its values are.

const K = '/caches/c/k';

describe.each([
  ['memory', true],
  ['disk', true],
  ['disk', false],
])('in %s, with the fast path %s', (storage, lane) => {
  const start = (settings, server) => onDisk({ storage, ...settings }, { lane, ...server });

  it('gives back values of every size, with their headers, whole and by range', async () => {
    const api = await start();
    const headers = { 'content-type': 'text/x', 'content-encoding': 'br' };
    for (const length of [0, 1, 5000, 65_536, 65_537, 262_144, 1_300_001]) {
      const value = bytesFor(length, length);
      const { etag } = (await api.put(`${K}?ttl=60`, value, headers)).headers;
      const read = await api.get(K);
      expect([read.bytes.equals(value), read.headers]).toMatchObject([true, { ...headers, etag, 'larder-ttl': '60' }]);
      expect((await api.head(K)).headers).toMatchObject({ 'content-length': `${length}`, 'accept-ranges': 'bytes' });
      expect((await api.get(K, { 'if-none-match': etag })).status).toBe(304);
      const random = new Random(length + 1);
      for (const _ of range(Math.min(length, 4))) {
        const [from, to] = [random.below(length), random.below(length)].sort((a, b) => a - b);
        const part = await api.get(K, { range: `bytes=${from}-${to}`, 'if-range': etag });
        expect([part.status, part.headers['content-range']]).toEqual([206, `bytes ${from}-${to}/${length}`]);
        expect(part.bytes.equals(value.subarray(from, to + 1))).toBe(true);
      }
    }
  });

  it('reads a Range as RFC 9110 has it', async () => {
    const api = await start();
    await api.put(K, '0123456789');
    const parts = {
      'bytes=7-': '789',
      'bytes=-2': '89',
      'bytes=-99': '0123456789',
      'BYTES=8-99': '89',
      'bytes=0-0': '0',
    };
    for (const [asked, text] of Object.entries(parts))
      expect(await api.get(K, { range: asked })).toMatchObject({ status: 206, text });
    for (const asked of ['bytes=0-1,3-4', 'bytes=5-2', 'bytes=-', 'lines=1-2'])
      expect((await api.get(K, { range: asked })).status).toBe(200);
    expect((await api.get(K, { range: 'bytes=0-1', 'if-range': '"other"' })).status).toBe(200);
    for (const asked of ['bytes=10-', 'bytes=-0']) {
      const refused = await api.get(K, { range: asked });
      expectProblem(refused, 416, 'range_not_satisfiable');
      expect(refused.headers['content-range']).toBe('bytes */10');
    }
  });

  it('agrees with a plain model under random calls', async () => {
    const api = await start();
    const model = new Map();
    const random = new Random(7);
    const live = (key) => (model.get(key)?.deadline > api.clock.ms ? model.get(key) : undefined);
    const set = (key, value, ttl = Infinity, tag = undefined) =>
      model.set(key, { value, tag, deadline: api.clock.ms + ttl * 1000 });
    const steps = [
      async (key, path, n) => {
        await api.put(`${path}?ttl=${n + 1}&tags=t${n % 2}`, `${n}`.repeat(n % 3 ? 1 : 40_000));
        set(key, `${n}`.repeat(n % 3 ? 1 : 40_000), n + 1, n % 2);
      },
      async (key, path) => {
        expect((await api.put(path, 'first', { 'if-none-match': '*' })).status).toBe(live(key) ? 412 : 201);
        if (!live(key)) set(key, 'first');
      },
      async (key, path) => {
        expect((await api.delete(path)).headers['larder-removed']).toBe(`${live(key) !== undefined}`);
        model.delete(key);
      },
      async (key, path, n) => {
        expect((await api.send('PATCH', `${path}?ttl=${n + 1}`)).status).toBe(live(key) ? 204 : 404);
        if (live(key)) live(key).deadline = api.clock.ms + (n + 1) * 1000;
      },
      async (key, path) => {
        const isCounter = /^\d{1,9}$/.test(live(key)?.value ?? '0');
        expect((await api.post(`${path}?increment=2`)).status).toBe(isCounter ? 200 : 409);
        if (!live(key)) set(key, '2');
        else if (isCounter) live(key).value = `${Number(live(key).value) + 2}`;
      },
      async (key) => {
        const items = [
          { op: 'get', key },
          { op: 'put', key, value: '5' },
          { op: 'increment', key },
          { op: 'get', key },
        ];
        const values = (await api.post('/batch?ns=c', items)).json().map(({ value }) => value);
        expect(values).toEqual([live(key)?.value, undefined, '6', '6']);
        set(key, '6');
      },
      async (_key, _path, n) => {
        await api.post(`/invalidate?ns=c&tag=t${n % 2}`);
        for (const [key, { tag }] of model) if (tag === n % 2) model.delete(key);
      },
      async () => {
        for (const { key, value } of (await api.post('/pop?ns=c')).json().entries) {
          expect(value).toBe(live(key).value);
          model.delete(key);
        }
      },
      async (_key, _path, n) => api.clock.advance(n / 4),
    ];
    for (const _ of range(200)) {
      const key = `../é/${random.below(5)}`;
      const path = `/caches/c/${encodeURIComponent(key)}`;
      await steps[random.below(steps.length)](key, path, 1 + random.below(9));
      const read = await api.get(path);
      expect(read.status === 200 ? read.text : undefined).toBe(live(key)?.value);
    }
    const listed = (await api.json('/keys?ns=c')).keys.map(({ key, bytes }) => [key, bytes]);
    expect(listed.sort()).toEqual(
      [...model.keys()]
        .filter(live)
        .map((key) => [key, live(key).value.length])
        .sort(),
    );
  });

  it('takes the requests of one connection in the order sent', async () => {
    const raw = await (await start()).raw();
    const lines = [[`PUT ${K}`, 'one'], [`GET ${K}`], [`PUT ${K}`, 'two'], [`GET ${K}`], [`DELETE ${K}`], [`GET ${K}`]];
    raw.socket.write(`${lines.map((line) => requestText(...line)).join('')}nonsense\r\n\r\n`);
    const received = await raw.read(/400 Bad/);
    // An ETag is random letters, and can spell either.
    expect([statusesIn(received), received.replace(/^etag: .*/gim, '').match(/one|two/g)]).toEqual([
      [201, 200, 204, 200, 204, 404, 400],
      ['one', 'two'],
    ]);
  });

  it('counts concurrent increments once each', async () => {
    const api = await start();
    const counts = await Promise.all(range(30).map(async () => Number((await api.post(`${K}?increment=1`)).text)));
    expect([new Set(counts).size, (await api.get(K)).text]).toEqual([30, '30']);
  });

  it('lets a reader finish with the value that it began', async () => {
    const api = await start();
    await api.put(K, 'a'.repeat(12 * MIB));
    const reader = await api.raw();
    reader.start(`GET ${K}`, 'Connection: close');
    await once(reader.socket, 'readable');
    await api.put(K, 'b'.repeat(MIB));
    await api.delete('/caches/c');
    expect(
      Buffer.concat(await reader.socket.toArray())
        .toString()
        .split('\r\n\r\n')[1] === 'a'.repeat(12 * MIB),
    ).toBe(true);
  });

  it("hands a lease's value to those who wait", async () => {
    const api = await start({ policy: 'cuckoo' });
    const { headers } = await api.get(`${K}?lease=1m`);
    const waiters = range(3).map(() => api.get(`${K}?lease=1m`));
    await until(() => api.cache.counters.misses).toBe(4);
    await api.put(`${K}?lease=${headers['larder-lease']}`, bytesFor(1, 400_000));
    for (const waiter of waiters) expect((await waiter).bytes.equals(bytesFor(1, 400_000))).toBe(true);
  });

  it('loads from an origin once, revalidates, and stores nothing private', async () => {
    const value = bytesFor(2, 400_000);
    const origin = await mockServer(({ url, headers }, response) => {
      const control = url === '/private' ? 'private' : 'max-age=10';
      const tag = headers['if-none-match'] ? 'later' : 'first';
      response
        .writeHead(headers['if-none-match'] ? 304 : 200, { 'cache-control': control, etag: '"1"', 'cache-tag': tag })
        .end(value);
    });
    const api = await start({ origin: `${origin.url}/{key}` });
    const gets = async (path) =>
      (await Promise.all(range(3).map(() => api.get(path)))).map(({ bytes }) => bytes.equals(value));
    expect(await gets(K)).toEqual([true, true, true]);
    api.clock.advance(11);
    expect([await gets(K), origin.requests.length]).toEqual([[true, true, true], 2]);
    expect(await gets('/caches/c/private')).toEqual([true, true, true]);
    expect((await api.json('/keys?ns=c')).keys).toMatchObject([{ key: 'k', tags: ['later'], ttl: 10 }]);
    if (storage === 'disk')
      await until(() => readdirSync(api.folder).filter((name) => name !== 'index').length).toBe(1);
  });

  it('serves the client, which would batch', async () => {
    const api = await start();
    const client = new LarderClient({ url: api.url, cache: 'c' });
    onTestFinished(() => client.close());
    await Promise.all(range(20).map((i) => client.set(`k${i}`, `v${i}`)));
    expect((await Promise.all(range(20).map((i) => client.get(`k${i}`)))).map(({ value }) => `${value}`)).toEqual(
      range(20).map((i) => `v${i}`),
    );
  });
});

it('streams from disk under TLS, whole and by range, and has a manual clock there', async () => {
  const { tls } = testCertificate();
  const api = await onDisk({ clock: 'manual' }, { tls });
  const value = bytesFor(3, 3_000_000);
  await api.put(`${K}?expiry=2.5`, value);
  const after = await api.crash();
  expect((await after.get(K)).bytes.equals(value)).toBe(true);
  expect((await after.get(K, { range: 'bytes=65000-' })).bytes.equals(value.subarray(65_000))).toBe(true);
  expect((await after.post('/evict?ns=c&now=3&only=expired')).json()).toEqual({ removed: 1 });
  expect(entryFilesIn(after.folder)).toEqual([]);
});

describe.each(['memory', 'disk'])('in %s', (storage) => {
  it.each(POLICY_NAMES)('%s keeps within maxBytes, and comes back from a stop in its order', async (policy) => {
    const api = await onDisk({ storage, policy, maxBytes: 400_000 });
    const items = popularKeys(300, 100).map((key) => ({
      op: 'put',
      key: `${key}`,
      value: 'v'.repeat(500 + key * 200),
      admit: 'always',
    }));
    expect((await api.post('/batch?ns=c', items)).json().filter(({ status }) => status > 204)).toEqual([]);
    const { bytes, evictions } = await api.json('/caches/c');
    expect([bytes <= 400_000, bytes > 200_000, evictions > 0]).toEqual([true, true, true]);
    const before = handleOn(api.cache).order();
    expect(handleOn((await api.restart()).cache).order()).toEqual(before);
  });
});
