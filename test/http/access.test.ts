import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { describe, expect, it } from 'vitest';
import { expectProblem, rawSocket, serve } from '../support/http.js';

const LEVELS = ['read', 'write', 'admin'];
const tokens = [
  ...LEVELS.map((access) => ({ name: access, token: `${access}-secret`, access })),
  { token: 'only-mine', access: 'admin', caches: ['mine'] },
  { token: '???>>>~~~', access: 'read' },
];
const guarded = (settings, options) => serve({ tokens, caches: { mine: {}, theirs: {} }, ...settings }, options);

/** Every route must stand here. HEAD goes with GET. */
const ACCESS = {
  public: [
    ...['/', '/console/:file', '/healthz', '/readyz', '/openapi.json'],
    ...['', '/', '/json', '/yaml', '/static/*', '/static/index.html', '/static/swagger-initializer.js'].map(
      (path) => `/docs${path}`,
    ),
  ].map((url) => `GET ${url}`),
  read: [
    ...['PROPFIND', 'MKCOL', 'OPTIONS'].map((method) => `${method} /caches/:ns/*`),
    'GET /access',
    'GET /definitions',
    'GET /caches',
    'GET /caches/:ns',
    'GET /caches/:ns/*',
    'GET /keys',
    'GET /top',
    'GET /status',
    'GET /cluster',
    'GET /advice',
    'GET /metrics',
    'POST /batch',
  ],
  write: [
    'PUT /caches/:ns/*',
    'POST /caches/:ns/*',
    'PATCH /caches/:ns/*',
    'DELETE /caches/:ns/*',
    'POST /evict',
    'POST /pop',
    'POST /invalidate',
  ],
  admin: ['PUT /caches/:ns', 'DELETE /caches/:ns'],
};

it('guards every registered route', async () => {
  const routes = [];
  const note = ({ method, url }) => routes.push(...[method].flat().map((one) => [one, url]));
  const watch = ({ fastify }) => fastify.addHook('onRoute', note);
  subscribe('fastify.initialization', watch);
  const api = await guarded().finally(() => unsubscribe('fastify.initialization', watch));
  expect(routes.length).toBeGreaterThan(30);

  for (const [method, url] of routes) {
    const name = `${method.replace('HEAD', 'GET')} ${url}`;
    const needed = Object.keys(ACCESS).find((level) => ACCESS[level].includes(name));
    expect(needed, name).toBeDefined();
    const takesNs = /^\/(keys|top|advice|batch|evict|pop|invalidate)/.test(url);
    const path = url.replace(':ns', 'theirs').replace(/\*|:file/, 'k') + (takesNs ? '?ns=theirs' : '');
    const anonymous = await api.send(method, path);
    expect(anonymous.status === 401, name).toBe(needed !== 'public');
    if (needed === 'public') continue;
    expect(anonymous.headers['www-authenticate']).toMatch(/^Basic.*Bearer/);
    expect((await api.as('wrong').send(method, path)).status, name).toBe(401);
    expect((await api.app.inject({ method, url: path })).statusCode, name).toBe(401);
    if (path.includes('theirs')) expect((await api.as('only-mine').send(method, path)).status, name).toBe(403);
    for (const [rank, level] of LEVELS.entries()) {
      const { status } = await api.as(`${level}-secret`).send(method, path);
      expect([status === 401, status === 403], `${name} as ${level}`).toEqual([false, rank < LEVELS.indexOf(needed)]);
    }
  }
});

it('keeps a route that declares no access for admins', async () => {
  const api = await guarded({}, { prepare: (app) => app.get('/extra', () => 'x') });
  expect((await api.as('write-secret').get('/extra')).status).toBe(403);
  expect((await api.as('admin-secret').get('/extra')).text).toBe('x');
});

it('lets a reader change nothing through a batch or a lease', async () => {
  const reader = (await guarded()).as('read-secret');
  expect((await reader.post('/batch?ns=mine', [{ op: 'get', key: 'k' }])).status).toBe(200);
  for (const item of [
    { op: 'delete', key: 'k' },
    { op: 'put', key: 'k', value: '' },
  ]) {
    expectProblem(await reader.post('/batch?ns=mine', [item]), 403, 'forbidden');
  }
  expectProblem(await reader.get('/caches/mine/k?lease=5'), 403, 'forbidden');
});

it('shows a limited token only its caches', async () => {
  const api = await guarded();
  const [admin, limited] = [api.as('admin-secret'), api.as('only-mine')];
  for (const ns of ['mine', 'theirs']) await admin.put(`/caches/${ns}/k`, 'v');
  expect((await limited.json('/caches')).caches.map(({ name }) => name)).toEqual(['mine']);
  const { text } = await limited.get('/metrics');
  expect(text).toContain('cache="mine"');
  expect(text).not.toMatch(/theirs|larder_memory_bytes/);
  expect((await limited.post('/evict')).json().evicted.map(({ ns }) => ns)).toEqual(['mine']);
  expect((await limited.put('/caches/new/k', 'v')).status).toBe(403);
  expect((await limited.get('/caches/%74heirs/k')).status).toBe(403);
});

it.each(['base64', 'base64url'])('takes the Basic password in %s', async (alphabet) => {
  const authorization = `Basic ${Buffer.from('bazel:???>>>~~~').toString(alphabet)}`;
  expect((await (await guarded()).get('/caches', { authorization })).status).toBe(200);
});

it('checks the token before the body is sent', async () => {
  const raw = await rawSocket((await guarded()).port);
  raw.start('PUT /caches/mine/k', 'Content-Length: 100', 'Expect: 100-continue');
  expect(await raw.read(/unauthorized/)).toMatch(/^HTTP\/1.1 401/);
});

it('never logs or echoes a token', async () => {
  const api = await guarded({ accessLog: true, logLevel: 'debug' });
  const answers = [
    await api.as('read-secret').put('/caches/mine/k', 'v'),
    await api.as('wrong-secret').get('/caches'),
    await api.as('read-secret').get('/caches?token=admin-secret'),
  ];
  expect(api.logs.filter(({ msg }) => msg === 'request')).toMatchObject([{ token: 'read', status: 403 }, {}, {}]);
  expect(JSON.stringify([api.logs, answers.map(({ text, headers }) => [text, headers])])).not.toContain('secret');
});

describe('an open server', () => {
  it.each([{ origin: 'https://other.example' }, { origin: 'null' }, { 'sec-fetch-site': 'cross-site' }])(
    'refuses a page on another site: %j',
    async (headers) => {
      const api = await serve();
      await api.put('/caches/heaped/k', 'v');
      expectProblem(await api.post('/evict', undefined, headers), 403, 'cross_site');
      expectProblem(await api.get('/caches/heaped/k', headers), 403, 'cross_site');
      expect((await api.get('/caches/heaped/k', { origin: api.url })).text).toBe('v');
    },
  );

  it('answers only to its own names on loopback', async () => {
    const api = await serve({ allowedHosts: ['cache.test'] });
    for (const path of ['/caches', '/caches/heaped/k']) {
      expectProblem(await api.get(path, { host: 'rebound.example:8080' }), 403, 'foreign_host', /allowedHosts/);
    }
    for (const host of ['localhost:1', '[::1]:1', 'Cache.Test'])
      expect((await api.get('/caches', { host })).status).toBe(200);
  });

  it('warns when it listens beyond loopback', async () => {
    const warnings = async (settings) => (await serve(settings)).logs.filter(({ msg }) => /no token/.test(msg));
    expect(await warnings({ host: '0.0.0.0' })).toHaveLength(1);
    expect([await warnings({}), await warnings({ host: '0.0.0.0', tokens })]).toEqual([[], []]);
  });
});

it('lets a caller with no token do what anonymous allows, and asks it for a token for the rest', async () => {
  const anonymous = { access: 'read', caches: ['open', 'nx'] };
  const caches = { open: {}, closed: {}, nx: { protocol: 'nx' } };
  const api = await serve({ tokens: [{ token: 'ci', access: 'write' }], anonymous, caches });
  await api.as('ci').put('/caches/open/k', 'v');
  expect((await api.get('/caches/open/k')).text).toBe('v');
  expect((await api.json('/caches')).caches.map(({ name }) => name)).toEqual(['open', 'nx']);
  const refused = [api.put('/caches/open/k', 'v'), api.get('/caches/closed/k'), api.as('wrong').get('/caches/open/k')];
  for (const answer of await Promise.all(refused)) expectProblem(answer, 401, 'unauthorized');
  // A 401 would fail an Nx build.
  expect((await api.put('/caches/nx/v1/cache/1', 'v')).status).toBe(403);
  const raw = await api.raw();
  raw.start('GET /caches');
  raw.start('GET /keys?ns=closed');
  expect(await raw.read(/unauthorized/)).toMatch(/authenticate: Basic realm="larder"\r\nwww-authenticate: Bearer/i);
});
