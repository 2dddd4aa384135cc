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
  expect(Object.keys(published.paths['/caches/{ns}/{key}']).sort()).toEqual(['delete', 'get', 'head', 'put']);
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
