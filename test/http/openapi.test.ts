import { readFileSync } from 'node:fs';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { expect, it } from 'vitest';
import { range } from '../support/caches.js';
import { serve } from '../support/http.js';

const published = JSON.parse(readFileSync('openapi/openapi.json', 'utf8'));

it('is up to date in openapi/ (run `npm run openapi`), and shown at /docs', async () => {
  const api = await serve();
  expect(await api.json('/openapi.json')).toEqual(published);
  expect(published.openapi).toBe('3.1.0');
  expect(Object.keys(published.paths['/caches/{ns}/{key}']).sort()).toEqual([
    'delete',
    'get',
    'head',
    'patch',
    'post',
    'put',
  ]);
  expect((await api.get('/docs')).text).toContain('swagger-ui');
});

it('describes the answers that the server gives', async () => {
  const api = await serve();
  const ajv = new Ajv2020({ strict: false });
  const puts = range(2000).map((i) => ({
    op: i % 2 ? 'get' : 'put',
    key: `k${i % 9}`,
    ...(i % 2 ? {} : { value: 'v', ttl: 5 }),
  }));
  const calls = [
    ['put', '/caches/{ns}', '/caches/auto', { policy: 'auto', maxEntries: 10 }],
    ...range(2).map(() => ['post', '/batch', '/batch?ns=auto', puts.slice(0, 1000)]),
    ['post', '/batch', '/batch?ns=common-cache', puts.slice(0, 20)],
    ['get', '/caches', '/caches'],
    ['get', '/caches/{ns}', '/caches/none'],
    ['get', '/advice', '/advice?ns=auto'],
    ['get', '/keys', '/keys?ns=common-cache&limit=1'],
    ['post', '/evict', '/evict'],
    ['post', '/pop', '/pop?ns=auto'],
    ['post', '/invalidate', '/invalidate?ns=auto&all=true'],
    ['get', '/readyz', '/readyz'],
    ['get', '/status', '/status'],
    ['get', '/cluster', '/cluster'],
    ['get', '/top', '/top?ns=common-cache'],
  ];
  for (const [method, route, url, body] of calls) {
    const answer = await api.send(method, url, body);
    const { responses } = published.paths[route][method];
    const { content } = responses[answer.status] ?? responses.default;
    const { schema } = content[answer.headers['content-type'].split(';')[0]];
    const validate = ajv.compile({ ...schema, components: published.components });
    expect(validate(answer.json()) || validate.errors, url).toBe(true);
  }
});

it('allows the bodies that the server accepts', async () => {
  const api = await serve();
  const ajv = new Ajv2020({ strict: false });
  const items = [
    {
      op: 'put',
      key: 'k',
      value: '1',
      ttl: '5m',
      tags: 'a,b',
      priority: 1,
      contentType: 'text/plain',
      ifNoneMatch: '*',
    },
    { op: 'put', key: 'b', base64: '/w==', expiry: '2100-01-01T00:00:00Z', tags: ['a'], admit: 'always' },
    { op: 'increment', key: 'k', by: -2, ttl: 5 },
    { op: 'touch', key: 'k', ttl: 'never' },
    { op: 'get', key: 'k', peek: true, ifTag: 'a' },
    { op: 'head', key: 'k' },
    { op: 'delete', key: 'k', ifMatch: '*' },
  ];
  for (const [method, route, url, body] of [
    ['post', '/batch', '/batch?ns=c', items],
    ['put', '/caches/{ns}', '/caches/c', { maxBytes: '1MiB', ttl: 60, advisor: true }],
    ['put', '/caches/{ns}', '/caches/c', { policy: null, maxBytes: null, maxEntries: null, ttl: null }],
  ]) {
    expect((await api.send(method, url, body)).status).toBe(200);
    const { schema } = published.paths[route][method].requestBody.content['application/json'];
    const validate = ajv.compile({ ...schema, components: published.components });
    expect(validate(body) || JSON.stringify(validate.errors), url).toBe(true);
  }
});

it('has only examples that succeed, and tells a generated client to join tags with commas', async () => {
  const api = await serve({ caches: { app: { advisor: true } } });
  const resolved = (schema) => (schema.$ref ? published.components.schemas[schema.$ref.split('/').pop()] : schema);
  const exampleOf = ({ example, examples, schema }) =>
    example ?? Object.values(examples ?? {})[0]?.value ?? resolved(schema).examples?.[0];
  let sent = 0;
  for (const [route, operations] of Object.entries(published.paths)) {
    for (const [method, { parameters = [], requestBody }] of Object.entries(operations)) {
      await api.put('/caches/app', { policy: null, advisor: true });
      await api.put('/caches/app/k', '1');
      // What the page fills in: each parameter's example, and the body's.
      const given = parameters.filter((it) => it.in !== 'header' && exampleOf(it) !== undefined);
      expect(
        parameters.filter((it) => it.required && !given.includes(it)),
        route,
      ).toEqual([]);
      const path = route.replace(/{(\w+)}/g, (_, name) => exampleOf(given.find((it) => it.name === name)));
      const query = new URLSearchParams(given.filter((it) => it.in === 'query').map((it) => [it.name, exampleOf(it)]));
      const body = requestBody && exampleOf(Object.values(requestBody.content)[0]);
      expect(requestBody === undefined || body !== undefined, route).toBe(true);
      const { status, text } = await api.send(method, `${path}?${query}`, body);
      expect(status, `${method} ${path}?${query}: ${text}`).toBeLessThan(300);
      sent++;
    }
  }
  expect(sent).toBeGreaterThan(15);
  const tags = published.paths['/caches/{ns}/{key}'].put.parameters.find(({ name }) => name === 'tags');
  expect(tags).toMatchObject({ explode: false, schema: { type: 'array' } });
});
