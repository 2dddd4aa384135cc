import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished, vi } from 'vitest';
import { proxyFor } from '../../src/origin/proxy.js';
import { range } from '../support/caches.js';
import { bytesFor } from '../support/disk.js';
import { expectProblem, mockServer, serve, until } from '../support/http.js';
import { answering, behind } from '../support/origin.js';

const K = '/caches/c/k';

async function behindSocket(answer) {
  const server = createServer((socket) => socket.on('error', () => {}).once('data', () => answer(socket)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close());
  return serve({ caches: { c: { origin: `http://127.0.0.1:${server.address().port}/{key}`, originTimeout: 0.2 } } });
}

function repeat(socket, text) {
  const timer = setInterval(() => socket.write(text), 50);
  socket.on('close', () => clearInterval(timer));
}

it.each([
  [
    'switches protocols',
    502,
    (socket) => socket.write('HTTP/1.1 101 Switching\r\nConnection: upgrade\r\nUpgrade: x\r\n\r\n'),
  ],
  ['sends hints for ever', 504, (socket) => repeat(socket, 'HTTP/1.1 103 Early Hints\r\n\r\n')],
  ['trickles for ever', 504, (socket) => socket.write('HTTP/1.0 200 OK\r\n\r\n', () => repeat(socket, 'x'))],
  ['falls silent in a body with no length', 504, (socket) => socket.write('HTTP/1.0 200 OK\r\n\r\npart')],
  [
    'resets a body with no length',
    502,
    (socket) => socket.write('HTTP/1.0 200 OK\r\n\r\npart', () => sleep(50).then(() => socket.resetAndDestroy())),
  ],
])('ends a load, and stores nothing, if the origin %s', async (_, status, answer) => {
  const api = await behindSocket(answer);
  expect([(await api.get(K)).status, (await api.head(K)).status]).toEqual([status, 404]);
});

it('lets a transfer that makes progress outlast originTimeout', async () => {
  const slowly = async (_, response) => {
    for (const _ of range(15)) await sleep(100).then(() => response.write('x'.repeat(1000)));
    response.end();
  };
  const { api } = await behind(slowly, { originTimeout: 1 });
  expect((await api.get(K)).text).toHaveLength(15_000);
});

it('does not pause the origin for bodies that stall', async () => {
  const { api } = await behind(
    ({ url }, response) => (url.endsWith('k') ? response.end('v') : response.write('part')),
    { originTimeout: 0.2 },
  );
  for (const { status } of await Promise.all(range(6).map((i) => api.get(`${K}${i}`)))) expect(status).toBe(504);
  expect((await api.get(K)).text).toBe('v');
});

it.each(
  [2000, 900_000].flatMap((length) => [
    [length, {}],
    [length, { 'content-length': length }],
  ]),
)('delivers to every caller %i bytes that the cache cannot take, with the headers %j', async (length, headers) => {
  const value = bytesFor(1, length);
  const { api } = await behind(answering(200, headers, value), { maxValueBytes: length / 2 });
  for (const { bytes, headers } of await Promise.all(range(3).map(() => api.get(K))))
    expect([bytes.equals(value), headers['cache-status']]).toEqual([true, expect.stringContaining('too-large')]);
  const [{ base64 }] = (await api.post('/batch?ns=c', [{ op: 'get', key: 'k' }])).json();
  expect([base64 === value.toString('base64'), (await api.head(K)).status]).toEqual([true, 404]);
  await until(() => api.inflight.bytes).toBe(0);
});

it('takes the statuses in originNotFound for a miss, and no others', async () => {
  const { api } = await behind(({ url }, response) => response.writeHead(Number(url.slice(-3))).end(), {
    originNotFound: [403],
  });
  expectProblem(await api.get('/caches/c/403'), 404, 'key_not_found');
  expectProblem(await api.get('/caches/c/404'), 502, 'origin_failed');
});

it('loads again in full after a 304 that has another ETag', async () => {
  let etag = '"1"';
  const { api } = await behind(({ headers }, response) =>
    response.writeHead(headers['if-none-match'] ? 304 : 200, { etag, 'cache-control': 'max-age=1' }).end(etag),
  );
  await api.get(K);
  etag = '"2"';
  api.clock.advance(2);
  expect((await api.get(K)).text).toBe('"2"');
});

it("passes a tool's headers through two Larders, and keeps a value no longer than the first does", async () => {
  const far = await serve({ caches: { c: { protocol: 'turborepo', ttl: 60 } } });
  const near = await serve({
    caches: { c: { protocol: 'turborepo', ttl: 3600, origin: `${far.url}/caches/c/{key}` } },
  });
  const path = '/caches/c/v8/artifacts/abc';
  await far.put(path, 'v', { 'x-artifact-tag': 'signed' });
  far.clock.advance(20.5);
  for (const method of ['HEAD', 'GET'])
    expect((await near.send(method, path)).headers).toMatchObject({ 'x-artifact-tag': 'signed', 'larder-ttl': '39' });
});

it('loads through the proxy that the environment names', async () => {
  const proxy = await mockServer(({ url }, response) => response.end(url));
  onTestFinished(() => vi.unstubAllEnvs());
  for (const [name, value] of Object.entries({
    NODE_USE_ENV_PROXY: '1',
    http_proxy: proxy.url,
    no_proxy: 'other.test',
  }))
    vi.stubEnv(name, value);
  const { api, origin } = await behind(answering(200));
  expect([(await api.get(K)).text, origin.requests]).toEqual([`${origin.url}/items/k`, []]);
});

it.each([
  ['', true],
  ['*', false],
  ['bucket.example.test', false],
  ['other.test, .example.test', false],
  ['*.EXAMPLE.test', false],
  ['ample.test', true],
  ['bucket.example.test:443', false],
  ['bucket.example.test:80', true],
])('with NO_PROXY=%j, uses the proxy: %s', (NO_PROXY, isUsed) => {
  const [url, environment] = [new URL('https://bucket.example.test'), { HTTPS_PROXY: 'proxy.test:3128', NO_PROXY }];
  expect(proxyFor(url, { ...environment, NODE_USE_ENV_PROXY: '1' }, [])).toBe(
    isUsed ? 'http://proxy.test:3128' : undefined,
  );
  expect(proxyFor(url, environment, [])).toBeUndefined();
});
