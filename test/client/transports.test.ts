import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished } from 'vitest';
import { freePort } from '../../load/support/processes.js';
import { AnswerParser } from '../../src/client/answer-parser.js';
import { KeyvLarder, LarderClient } from '../../src/client/index.js';
import { range } from '../support/caches.js';
import { mockServer, serve, until } from '../support/http.js';
import { builtLarder } from '../support/tools.js';

describe.each([
  ['sockets', {}],
  ['fetch', { fetch }],
])('the client over %s', (_, transport) => {
  const clientAt = (url, options) => {
    const client = new LarderClient({ url, cache: 'c', ...transport, ...options });
    onTestFinished(() => client.close());
    return client;
  };

  it.each(['k', 'a/../b', '..', 'é ?#%+', 'a:b', ':', 'q"\\'])(
    'keeps the bytes and the encoding of the key %j',
    async (key) => {
      const client = clientAt((await serve()).url);
      const value = gzipSync('v');
      const { etag } = await client.set(key, value, { ttl: '1m', contentType: 'text/x', contentEncoding: 'gzip' });
      expect(await client.get(key)).toEqual({ value, etag, ttl: 60, contentType: 'text/x', contentEncoding: 'gzip' });
      expect([await client.has(key), await client.delete(key), await client.get(key)]).toEqual([true, true, undefined]);
    },
  );

  it('keeps the order of calls on a key, copies a Buffer, and finishes its calls when it is closed', async () => {
    const client = clientAt((await serve()).url);
    const reused = Buffer.from('first');
    const calls = [client.set('k', reused), client.get('k'), ...range(100).map(() => client.increment('count'))];
    reused.fill(0);
    await Promise.all([client.close(), client.close()]);
    const [, entry, ...counts] = await Promise.all(calls);
    expect([`${entry.value}`, counts]).toEqual(['first', range(100).map((i) => i + 1)]);
  });

  it('gives each call one deadline, and never sends one that has ended', async () => {
    const silent = await mockServer(() => {});
    const client = clientAt(silent.url, { timeoutMs: 100 });
    const results = await Promise.allSettled(range(50).map(() => client.set('k', Buffer.alloc(40_000))));
    expect(results.map(({ reason }) => reason.code).join()).toMatch(/^timeout(,timeout|,unreachable){49}$/);
    await client.close();
    expect(silent.requests.filter(({ method }) => method === 'PUT').length).toBeLessThanOrEqual(2);
  });

  it('runs without its cache under onError, but does not pretend that a delete happened', async () => {
    const errors = [];
    const options = { url: `http://127.0.0.1:${await freePort()}`, onError: (error) => errors.push(error.code) };
    const client = clientAt(options.url, options);
    expect(await client.get('k')).toBeUndefined();
    expect(await client.set('k', 'v')).toEqual({ stored: false, reason: 'unavailable' });
    expect(`${(await client.getOrSet('k', () => 'computed')).value}`).toBe('computed');
    for (const call of [client.delete('k'), client.increment('k'), client.invalidate({ all: true })].map((one) =>
      one.catch((error) => error),
    ))
      expect((await call).code).toBe('unreachable');
    expect(await new KeyvLarder({ cache: 'c', ...transport, ...options }).get('k')).toBeUndefined();
    expect(new Set(errors)).toEqual(new Set(['unreachable']));
  });

  it('keeps an application going while its server is frozen, killed and restarted', async () => {
    let larder = await builtLarder();
    const client = clientAt(larder.url, { timeoutMs: 300, onError() {} });
    const seen = { hits: 0, computed: 0, underWay: 0, wrong: 0 };
    const handle = async (key) => {
      seen.underWay++;
      const { value, etag } = await client.getOrSet(key, () => key);
      seen.underWay--;
      seen[`${value}` !== key ? 'wrong' : etag ? 'hits' : 'computed']++;
    };
    let requests = 0;
    const load = setInterval(() => range(5).map(() => handle(`k${requests++ % 50}`)), 5);
    onTestFinished(() => clearInterval(load));
    const more = (name) =>
      until(
        (
          (before) => () =>
            seen[name] - before
        )(seen[name]),
      ).toBeGreaterThan(500);
    await more('hits');
    larder.process.child.kill('SIGSTOP');
    await more('computed');
    // Once the outage is known, calls end at once and so do not pile up.
    await until(() => seen.underWay).toBeLessThan(20);
    larder.process.child.kill('SIGCONT');
    await more('hits');
    await larder.process.stop('SIGKILL');
    await more('computed');
    larder = await builtLarder({}, { port: larder.port });
    await more('hits');
    clearInterval(load);
    await until(() => [seen.underWay, seen.wrong]).toEqual([0, 0]);
  });
});

it.each([
  [{ EX: 60 }, /Use ttl/],
  [{ NX: true }, /ifNoneMatch/],
  [{ tag: 't' }, /Use tags/],
  [60, /ttl: 60/],
])('refuses the options %j with the right spelling, and takes harmless ones', async (options, advice) => {
  const client = new LarderClient({ url: (await serve()).url, cache: 'c' });
  await expect(client.set('k', 'v', options)).rejects.toThrow(advice);
  expect(await client.set('k', 'v', { comment: 'harmless' })).toMatchObject({ stored: true, replaced: false });
  await client.close();
});

it('parses an answer alike wherever its bytes are cut, and throws only errors for damaged ones', () => {
  const parse = (bytes, cuts) => {
    const parser = new AnswerParser(false);
    const ends = [...new Set(cuts.map((cut) => cut % bytes.length))].sort((a, b) => a - b).concat(bytes.length);
    const take = (start, end) => {
      const reused = Buffer.from(bytes.subarray(start, end));
      const answer = parser.take(reused);
      reused.fill(0);
      return answer;
    };
    return ends.reduce((answer, end, i) => answer ?? take(ends[i - 1] ?? 0, end), undefined);
  };
  const parts = fc.array(fc.uint8Array({ minLength: 1, maxLength: 40 }), { maxLength: 4 });
  fc.assert(
    fc.property(parts, fc.boolean(), fc.array(fc.nat()), fc.nat(), fc.nat(255), (chunks, isChunked, cuts, at, byte) => {
      const body = Buffer.concat(chunks);
      const framed = isChunked
        ? [
            'Transfer-Encoding: chunked\r\n\r\n',
            ...chunks.flatMap((chunk) => [`${chunk.length.toString(16)}\r\n`, chunk, '\r\n']),
            '0\r\n\r\n',
          ]
        : [`Content-Length: ${body.length}\r\n\r\n`, body];
      const bytes = Buffer.concat(
        ['HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n', ...framed].map((part) => Buffer.from(part)),
      );
      expect(parse(bytes, cuts)).toMatchObject({ status: 200, body });
      bytes[at % bytes.length] = byte;
      let outcome = 0;
      try {
        outcome = parse(bytes, cuts)?.body.length ?? 0;
      } catch (error) {
        outcome = error.constructor === Error ? 0 : error;
      }
      expect(outcome).toBeLessThan(bytes.length);
    }),
  );
});
