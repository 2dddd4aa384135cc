import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { testCertificate } from '../../load/support/tls.js';
import { put } from '../../src/caches/operations.js';
import { Reservation } from '../../src/support/inflight.js';
import { handleOn, MIB, range } from '../support/caches.js';
import {
  chunkOf,
  expectProblem,
  mockServer,
  rawSocket,
  requestText,
  serve,
  statusesIn,
  until,
} from '../support/http.js';

// What holds whichever way a request comes in.

const K = '/caches/heaped/k';
const { tls } = testCertificate();
const patterned = (length) => Buffer.alloc(length, `${length} is not a multiple of this.`);

/** An upload that keeps its room until the test ends or `stop` is called. */
async function trickle(api, key, bytes) {
  const raw = await api.raw();
  const before = api.inflight.bytes;
  raw.start(`PUT /caches/heaped/${key}`, `Content-Length: ${bytes}`);
  const drip = setInterval(() => raw.socket.write('x'), 50);
  raw.socket.on('close', () => clearInterval(drip));
  await until(() => api.inflight.bytes).toBe(before + bytes);
  return { stop: () => raw.socket.destroy() };
}

describe.each([
  ['in the fast path', {}],
  ['through Fastify', { lane: false }],
  ['in the fast path under TLS', { tls }],
  ['through Fastify under TLS', { tls, lane: false }],
])('%s', (_, way) => {
  it('values of every size come back whole, to many readers at once', async () => {
    const api = await serve(way);
    const sizes = [0, 2048, 2049, 16_384, 16_385, 65_536, 65_537, 262_144, 262_145, MIB + 1, 3 * MIB];
    await Promise.all(sizes.map((size) => api.put(K + size, patterned(size))));
    const isWhole = async (size) => (await api.get(K + size)).bytes.equals(patterned(size));
    expect(await Promise.all([...sizes, ...sizes].map(isWhole))).not.toContain(false);
    await until(() => api.inflight.bytes).toBe(0);
  });

  it('pipelined requests take effect in the order sent', async () => {
    const api = await serve({ ...way, maxInflightBytes: MIB });
    for (const i of range(20_000)) handleOn(api.services.registry.find('heaped')).put(`k${i}`);
    const hog = await trickle(api, 'hog', MIB);
    const raw = await api.raw();
    const lines = [
      ['POST /invalidate?ns=heaped&prefix=k'],
      [`GET ${K}0`],
      [`PUT ${K}`, 'x'.repeat(100_000)],
      [`DELETE ${K}`],
      [`GET ${K}`],
      ['DELETE /caches/cuckoo'],
      ['PUT /caches/cuckoo/k', '<kept>'],
      ...range(40).map(() => ['HEAD /caches/cuckoo/k']),
      ['GET /caches/cuckoo/k'],
    ];
    raw.socket.write(`${lines.map((line) => requestText(...line)).join('')}nonsense\r\n\r\n`);
    await raw.read(/key_not_found/);
    hog.stop();
    const statuses = statusesIn(await raw.read(/<kept>.*bad_request/s));
    expect(statuses).toEqual([200, 404, 201, 204, 404, 204, 201, ...Array(41).fill(200), 400]);
  });

  it('requests that arrive behind an answer that is backed up are all served', async () => {
    const api = await serve(way);
    put(api.services.registry.find('heaped'), 'k', Buffer.alloc(12 * MIB), {});
    const raw = await api.raw();
    raw.socket.write(requestText(`GET ${K}`));
    const sockets = () => [...api.services.transport.connections.open.keys()];
    const isBackedUp = async () => {
      const before = sockets()[0]?.bytesWritten;
      await sleep(50);
      return sockets().some((it) => it.writableNeedDrain && it.bytesWritten === before);
    };
    await until(isBackedUp).toBe(true);
    // Several TLS records, which arrive together.
    raw.socket.cork();
    raw.socket.write(requestText(`PUT ${K}`, 'x'.repeat(40_000)));
    raw.start(`GET ${K}`, 'Connection: close');
    raw.socket.uncork();
    await until(() => sockets()[0].bytesRead).toBeGreaterThan(1000);
    expect(statusesIn(Buffer.concat(await raw.socket.toArray()).toString())).toEqual([200, 204, 200]);
  });

  it('a request that came while the process was frozen is not late', async () => {
    const api = await serve({ ...way, stallTimeout: 0.4 });
    const raw = await api.raw();
    await until(() => api.services.transport.connections.size).toBe(1);
    await nextTurn();
    raw.start(`GET ${K}`);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 550);
    await raw.read(/}/);
    raw.start('GET /healthz', 'Connection: close');
    await raw.closed;
    expect(statusesIn(raw.received)).toEqual([404, 200]);
  });

  it('a reader that takes nothing holds one piece, then is cut off', async () => {
    const api = await serve({ ...way, stallTimeout: 1 });
    put(api.services.registry.find('heaped'), 'k', Buffer.alloc(24 * MIB), {});
    const raw = await api.raw();
    raw.socket.pause().write(requestText(`GET ${K}`).repeat(3000));
    const unsent = () =>
      Math.max(0, ...[...api.services.transport.connections.open.keys()].map((it) => it.writableLength));
    await until(unsent).toBeGreaterThan(0);
    expect(unsent()).toBeLessThan((way.tls ? MIB / 16 : MIB) + 1000);
    await until(() => api.inflight.bytes).toBe(0);
    expect(api.services.registry.find('heaped').counters.hits).toBe(1);
  });

  it('a slow reader that keeps reading is never cut off', async () => {
    const api = await serve({ ...way, stallTimeout: 1.2 });
    put(api.services.registry.find('heaped'), 'k', Buffer.from(`${'a'.repeat(12 * MIB)}!`), {});
    const { socket } = await api.raw();
    socket.write(`${requestText(`GET ${K}`)}GET /healthz HTTP/1.1\r\nHo`);
    for (const _ of range(25)) {
      await sleep(80);
      socket.read(Math.min(32_768, socket.readableLength));
    }
    let last = 0;
    socket.on('data', (chunk) => (last = chunk.at(-1)));
    await until(() => last === 33 || socket.destroyed).toBe(true);
    expect(last).toBe(33);
  });

  it('small work passes large transfers', async () => {
    const origin = await mockServer((_, response) => response.end(Buffer.alloc(100_000)));
    const api = await serve({
      ...way,
      maxInflightBytes: 16 * MIB,
      caches: { heaped: {}, o: { origin: `${origin.url}/{key}` } },
    });
    await trickle(api, 'hog', 16 * MIB);
    expect((await api.put(K, Buffer.alloc(300_000))).status).toBe(201);
    const answers = await Promise.all([
      ...[K, '/caches/o/k', '/metrics', '/caches', '/keys?ns=heaped'].map((path) => api.get(path)),
      api.post('/batch?ns=heaped', [{ op: 'get', key: 'k' }]),
      api.post('/invalidate?ns=heaped&tag=t'),
    ]);
    answers.push(await api.post('/pop?ns=heaped'));
    expect(answers.map(({ status }) => status)).toEqual(Array(8).fill(200));
  });

  it('chunked uploads and loads wait for room, and all finish', async () => {
    const send = async (stream) => {
      for (const _ of range(12))
        await new Promise((resolve) => stream.write(patterned(100_000), () => setTimeout(resolve, 2)));
      stream.end();
    };
    const origin = await mockServer((_, response) => send(response));
    const api = await serve({
      ...way,
      maxInflightBytes: MIB,
      caches: { heaped: {}, o: { origin: `${origin.url}/{key}` } },
    });
    let peak = 0;
    const watch = setInterval(() => (peak = Math.max(peak, api.inflight.bytes)), 1);
    const upload = async (i) => {
      const raw = await api.raw();
      raw.start(`PUT ${K}${i}`, 'Transfer-Encoding: chunked');
      const write = (bytes, done) => raw.socket.write(chunkOf(`${bytes}`), done);
      await send({ write, end: () => write('') });
      return statusesIn(await raw.read(/\r\n\r\n/))[0];
    };
    const load = async (i) => (await api.get(`/caches/o/${i}`)).bytes.length;
    const results = await Promise.all([...range(6).map(upload), ...range(6).map(load)]).finally(() =>
      clearInterval(watch),
    );
    expect(results).toEqual([...Array(6).fill(201), ...Array(6).fill(1_200_000)]);
    // Each of the two pools can be passed by the transfer that filled it, and by one that is half done.
    expect(peak).toBeLessThan(1.5 * MIB + 5 * 1_200_000);
    expect((await api.get(`${K}5`)).bytes.subarray(-100_000).equals(patterned(100_000))).toBe(true);
    await until(() => api.inflight.bytes).toBe(0);
  });

  it('a large batch answer waits for room before the batch runs', async () => {
    const api = await serve({ ...way, maxInflightBytes: MIB });
    await api.put(K, 'v'.repeat(500_000));
    const hogs = range(2).map(() => new Reservation(api.inflight).take(MIB));
    const answer = api.post('/batch?ns=heaped', [{ op: 'get', key: 'k' }]);
    await until(() => api.inflight.waiting.size).toBe(1);
    expect(api.services.registry.find('heaped').counters.hits).toBe(0);
    for (const hog of hogs) hog.release();
    expect((await answer).json()[0].value).toHaveLength(500_000);
  });

  it('ambiguous and compressed requests are refused, with the cause', async () => {
    const api = await serve(way);
    for (const [line, headers, body, answer] of [
      [`GET ${K}`, ['host: other'], '', /^HTTP\/1.1 400.*2 Host headers/s],
      [
        `PUT ${K}`,
        ['Transfer-Encoding: gzip, chunked'],
        chunkOf('x') + chunkOf(''),
        /^HTTP\/1.1 501.*only be chunked/s,
      ],
      [`PUT ${K}`, ['Transfer-Encoding: gzip'], 'x', /^HTTP\/1.1 400.*Transfer-Encoding/s],
      ['POST /batch?ns=heaped', ['Content-Encoding: gzip', 'Content-Length: 1'], 'x', /^HTTP\/1.1 415.*compressed/s],
      ['PUT /caches/heaped', ['Content-Encoding: br', 'Content-Length: 1'], 'x', /^HTTP\/1.1 415.*compressed/s],
    ]) {
      const raw = await api.raw();
      raw.start(line, ...headers);
      raw.socket.write(body);
      await raw.read(answer);
    }
    expectProblem(await api.post('/batch?ns=heaped', gzipSync('[]')), 400, 'invalid_json', /gzip/);
    expect((await api.get(K)).status).toBe(404);
  });

  it('a stop waits for an answer under way, and not for silent connections', async () => {
    const api = await serve({ ...way, shutdownTimeout: 600, stallTimeout: 600 });
    await api.put(K, `${'a'.repeat(10 * MIB)}!`);
    const [reader] = [await api.raw(), await api.raw(), await rawSocket(api.port)];
    reader.socket.pause().write(requestText(`GET ${K}`));
    await until(() => api.inflight.bytes).toBeGreaterThan(MIB);
    const closing = api.app.close();
    await sleep(100);
    const whole = reader.read(/a!$/);
    reader.socket.resume();
    await Promise.all([whole, closing]);
  });
});

it('gives all who get a stale value one copy of it', async () => {
  const held = [];
  const origin = await mockServer((_, response) => held.push(response));
  const api = await serve({ caches: { heaped: { origin: `${origin.url}/{key}`, ttl: 1, staleIfError: 60 } } });
  await api.put(K, Buffer.alloc(20 * MIB));
  api.clock.advance(2);
  for (const _ of range(5)) (await api.raw()).start(`GET ${K}`);
  await until(() => held.length + api.services.registry.find('heaped').counters.misses).toBe(6);
  held[0].writeHead(500).end();
  await until(() => api.inflight.bytes).toBeGreaterThan(0);
  expect(api.inflight.bytes).toBe(20 * MIB);
});
