import fc from 'fast-check';
import { expect, it } from 'vitest';
import { ByteWriter } from '../../src/http/batch/byte-writer.js';
import { range } from '../support/caches.js';
import { rawSocket, requestText, serve, until } from '../support/http.js';

const K = '/caches/heaped/k';

it("takes plain requests, and answers as Node's way and Fastify's router do", async () => {
  let announced = 0;
  const api = await serve({}, { prepare: (app) => app.server.on('request', () => announced++) });
  await api.put(`${K}?ttl=60`, 'é', { 'content-type': 'text/html' });
  for (const [method, url] of [
    ['GET', K],
    ['HEAD', K],
    ['GET', `${K}2`],
    ['HEAD', `${K}2`],
    ['GET', `${K}?x`],
  ]) {
    const essentials = (status, { date, connection, ...headers }, text) => ({ status, headers, text });
    announced = 0;
    const isOnFastPath = await api.send(method, url);
    expect(announced).toBe(0);
    expect(Date.parse(isOnFastPath.headers.date)).toBeGreaterThan(0);
    const byNode = await api.send(method, url, undefined, { connection: 'close' });
    expect(announced).toBe(1);
    const routed = await api.send(method, url.replace('caches', '%63aches'));
    for (const other of [byNode, routed]) {
      expect(essentials(other.status, other.headers, other.text)).toEqual(
        essentials(isOnFastPath.status, isOnFastPath.headers, isOnFastPath.text),
      );
    }
  }
});

it('keeps answers in order behind a request that waits, a refusal and a body that nobody wants', async () => {
  const api = await serve();
  await api.put(K, '<value>');
  const { headers } = await api.get(`${K}2?lease=60`);
  const raw = await rawSocket(api.port);
  raw.socket.write(
    requestText(`GET ${K}`, 'x'.repeat(200_000)) +
      requestText(`PUT ${K}?tll=1`, 'refused') +
      requestText(`GET ${K}2?lease=60`) +
      requestText(`GET ${K}`),
  );
  await raw.read(/unknown_parameter/);
  await until(() => api.services.registry.find('heaped').counters.misses).toBe(2);
  await api.put(`${K}2?lease=${headers['larder-lease']}`, '<late>');
  const answers = await raw.read(/<late>.*<value>/s);
  expect(answers.match(/<\w+>|unknown_parameter/g)).toEqual(['<value>', 'unknown_parameter', '<late>', '<value>']);
});

it('answers a client that has stopped sending, and a good request ahead of a broken one', async () => {
  const api = await serve();
  const [ended, broken] = [await rawSocket(api.port), await rawSocket(api.port)];
  ended.socket.end(requestText(`PUT ${K}`, '<value>'));
  await ended.read(/201 Created/);
  broken.socket.write(`${requestText(`GET ${K}`)}nonsense\r\n\r\n`);
  expect(await broken.read(/bad_request/)).toMatch(/^HTTP\/1.1 200.*<value>HTTP\/1.1 400/s);
});

it('stops reading from a client that sends requests and takes no answers, then lets go of its memory', async () => {
  const api = await serve({ stallTimeout: 0.5, maxInflightBytes: '1MiB' });
  await api.put(K, 'v'.repeat(15_000));
  const raw = await rawSocket(api.port);
  const batch = requestText('POST /batch?ns=heaped', JSON.stringify(range(3).map(() => ({ op: 'get', key: 'k' }))));
  raw.socket.write(batch.repeat(20_000));
  const connections = () => new Promise((resolve) => api.app.server.getConnections((_, count) => resolve(count)));
  await until(() => api.inflight.bytes).toBeGreaterThan(0);
  await until(connections).toBe(1);
  await until(() => api.inflight.bytes).toBe(0);
  expect(api.services.registry.find('heaped').counters.hits).toBeLessThan(30_000);
});

it('writes a value into JSON as JSON.stringify would, or declines it', () => {
  const out = new ByteWriter();
  const ascii = fc.array(fc.integer({ min: 32, max: 127 }), { maxLength: 9 });
  for (const byte of range(256)) {
    const agrees = (before, after, number) => {
      const value = Buffer.from([...before, byte, ...after]);
      const text = value.toString('latin1');
      const isTaken = byte >= 32 && byte < 128;
      out.digits(number);
      return (
        out.asciiValue(value) === isTaken &&
        out.take() === `${number}${isTaken ? JSON.stringify(text).slice(1, -1) : ''}`
      );
    };
    fc.assert(fc.property(ascii, ascii, fc.nat(), agrees));
  }
});
