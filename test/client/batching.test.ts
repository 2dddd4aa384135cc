import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, it, onTestFinished } from 'vitest';
import { LarderClient } from '../../src/client/index.js';
import { LinkedList } from '../../src/client/linked-list.js';
import { itemFor } from '../../src/client/wire.js';
import { MIB, range } from '../support/caches.js';
import { mockServer, serve, until } from '../support/http.js';

async function connected(settings = {}, options = {}) {
  const api = await serve({ accessLog: true, ...settings });
  const client = new LarderClient({ url: api.url, cache: 'c', ...options });
  onTestFinished(() => client.close());
  return { api, client, requests: () => api.logs.filter(({ msg }) => msg === 'request').length };
}

const outcomeOf = (call) =>
  call.then(
    (result) => (typeof result === 'object' ? { ...result, etag: typeof result.etag } : result),
    ({ name, code, status, message }) => ({ name, code, status, message }),
  );

it('sends the calls of a turn as one request, or as two if they follow an answer at once', async () => {
  const { client, requests } = await connected();
  await Promise.all(range(500).map((i) => client.set(`${i}`, `v${i}`)));
  const entries = await Promise.all(range(500).map((i) => client.get(`${i}`)));
  expect([entries.map(({ value }) => `${value}`), requests()]).toEqual([range(500).map((i) => `v${i}`), 3]);
});

it.each([
  ['a write token', {}, 'w'],
  ['a read token', {}, 'r'],
  ['a small maxBatchBytes', { maxBatchBytes: 1024 }, 'w'],
  ['no such cache', { autoCreate: false }, 'w'],
])('gives calls made together the results that they have one by one, with %s', async (_, settings, token) => {
  const tokens = [
    { token: 'w', access: 'write' },
    { token: 'r', access: 'read' },
  ];
  const server = { tokens, maxValueBytes: 50_000, ...settings };
  const [together, apart] = [await connected(server, { token }), await connected(server, { token })];
  const key = fc.oneof(
    { weight: 9, arbitrary: fc.constantFrom('a', 'é/..', ':') },
    fc.constantFrom('', '\ud800', 'k'.repeat(1025)),
  );
  const value = fc.constantFrom(
    '7',
    '',
    '"é\n',
    '\udc00',
    Buffer.from([255, 0]),
    'x'.repeat(40_000),
    'x'.repeat(50_001),
  );
  const options = fc.constantFrom(
    ...[undefined, { ttl: 60, tags: ['t'] }, { ttl: Number.NaN }, { expiry: new Date(1e12) }, { priority: -1 }],
    ...[
      { contentType: ' text/x ', contentEncoding: 'br' },
      { contentType: 'a\nb' },
      { ifNoneMatch: '*' },
      { ifMatch: 'x' },
    ],
  );
  const call = fc.oneof(
    fc.tuple(fc.constantFrom('get', 'has', 'delete'), key, fc.constantFrom(undefined, { ifTag: 't' })),
    fc.tuple(fc.constant('set'), key, value, options),
    fc.tuple(fc.constant('increment'), key, fc.constantFrom(1, -3, 0.5), options),
    fc.tuple(fc.constant('touch'), key, fc.constantFrom({ ttl: 30 }, {})),
  );
  const agree = async (calls) => {
    const run = (client, [name, ...rest]) => outcomeOf(client[name](...rest));
    const oneByOne = [];
    const pending = [];
    for (const [one] of calls) oneByOne.push(await run(apart.client, one));
    for (const [one, pause] of calls) if (pending.push(run(together.client, one)) && pause === 0) await nextTurn();
    expect(await Promise.all(pending)).toEqual(oneByOne);
  };
  await fc.assert(fc.asyncProperty(fc.array(fc.tuple(call, fc.nat(4)), { maxLength: 25, size: 'max' }), agree), {
    numRuns: 30,
  });
});

it('gives a hit while hundreds of loads wait, over a bounded number of connections', async () => {
  const held = [];
  const origin = await mockServer((_, response) => held.push(response));
  const { api, client } = await connected(
    { caches: { c: { origin: `${origin.url}/{key}`, originConcurrency: 1000 } } },
    { timeoutMs: 30_000 },
  );
  await client.set('hit', 'v');
  const loads = range(300).map((i) => client.get(`${i}`));
  expect(`${(await client.get('hit')).value}`).toBe('v');
  await until(() => held.length).toBe(80);
  expect(`${(await client.get('hit')).value}`).toBe('v');
  expect(api.services.transport.connections.size).toBeLessThanOrEqual(96);
  const answer = setInterval(() => held.splice(0).map((response) => response.end('loaded')), 2);
  const entries = await Promise.all(loads).finally(() => clearInterval(answer));
  expect(new Set(entries.map(({ value }) => `${value}`))).toEqual(new Set(['loaded']));
});

it('sends a call again if its connection closes, unless that could apply it twice', async () => {
  const used = new WeakSet();
  const { api } = await connected();
  const flaky = await mockServer(async (request, response) => {
    if (used.has(request.socket)) return request.socket.destroy();
    used.add(request.socket);
    const { status, headers, bytes } = await api.send(
      request.method,
      request.url,
      Buffer.concat(await request.toArray()),
    );
    response.writeHead(status, headers).end(bytes);
  });
  const afterUse = async (use) => {
    const client = new LarderClient({ url: flaky.url, cache: 'c' });
    await client.set('k', '1');
    await nextTurn();
    return Promise.all(use(client).map(outcomeOf));
  };
  expect(await afterUse((client) => [client.has('k')])).toEqual([true]);
  expect(await afterUse((client) => [client.increment('k')])).toMatchObject([{ code: 'unreachable' }]);
  const mixed = await afterUse((client) => [client.increment('n'), client.delete('k')]);
  expect(mixed).toMatchObject([{ code: 'unreachable' }, true]);
});

it('lets an invalidation and a close wait for the writes made before them', async () => {
  const { api, client } = await connected();
  const written = [client.set('a', 'v'), client.set('b', Buffer.alloc(MIB))];
  expect(await client.invalidate({ all: true })).toBe(2);
  const other = new LarderClient({ url: api.url, cache: 'c' });
  written.push(other.set('last', 'v'));
  await Promise.all([other.close(), ...written]);
  expect(await client.has('last')).toBe(true);
});

it('keeps a lease for as long as the loader runs, and others wait that long', async () => {
  const { api, client } = await connected({}, { timeoutMs: 500 });
  let loads = 0;
  const load = () => sleep(2000, `load ${++loads}`);
  const clients = [client, client, new LarderClient({ url: api.url, cache: 'c', timeoutMs: 500 })];
  const entries = await Promise.all(clients.map((each) => each.getOrSet('k', load, { leaseMs: 400 })));
  expect([...entries, await client.get('k')].map(({ value }) => `${value}`)).toEqual(Array(4).fill('load 1'));
});

it('lists the requests under way as an array would', () => {
  fc.assert(
    fc.property(fc.array(fc.option(fc.nat())), (steps) => {
      const list = new LinkedList();
      const links = [];
      const held = new Set();
      for (const step of steps) {
        const item = step % links.length;
        if (step === null || links.length === 0) held.add(links.push(list.add(links.length)) - 1);
        else expect(list.remove(links[item])).toBe(held.delete(item) ? item : undefined);
        expect([list.newestFirst().map((link) => link.item), list.isEmpty]).toEqual([
          [...held].reverse(),
          held.size === 0,
        ]);
      }
    }),
  );
});

it('writes any key, value and option into an item as JSON.stringify would', () => {
  const text = fc.oneof(fc.string(), fc.string({ unit: 'binary' }));
  fc.assert(
    fc.property(text, text, text, (key, value, tags) => {
      expect(itemFor({ op: 'put', key, value, options: { tags } })).toBe(
        JSON.stringify({ op: 'put', key, value, tags }),
      );
    }),
  );
});
