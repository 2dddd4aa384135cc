import { expect, it } from 'vitest';
import { buildCommit, mainIn, RELEASES } from '../../load/support/releases.js';
import { POLICY_NAMES } from '../../src/policies/catalog.js';
import { range } from '../support/caches.js';
import { builtLarder } from '../support/tools.js';

const gets = range(1000).map((i) => ({ op: 'get', key: `k${i % 30}` }));
const puts = range(40).map((i) => ({ op: 'put', key: `k${i}`, value: 'v', ttl: 600, tags: ['t'], admit: 'always' }));
const CALLS = [
  ...POLICY_NAMES.flatMap((policy) => [
    ['PUT', `/caches/${policy}`, { policy, maxEntries: 100, seed: 1 }],
    ['POST', `/batch?ns=${policy}`, puts],
    ...range(3).map(() => ['POST', `/batch?ns=${policy}`, gets]),
    ['PUT', `/caches/${policy}/new?ttl=60&admit=always`, 'v'],
    ...['GET', 'HEAD', 'DELETE', 'GET'].map((method) => [method, `/caches/${policy}/new`]),
    ['GET', `/caches/${policy}`],
    ['GET', `/keys?ns=${policy}`],
    ['GET', `/advice?ns=${policy}`],
    ['POST', `/evict?ns=${policy}`],
    ['POST', `/evict?ns=${policy}&only=expired`],
    ['POST', `/pop?ns=${policy}`],
  ]),
  ...['/caches', '/metrics', '/healthz', '/readyz', '/access', '/definitions'].map((path) => ['GET', path]),
  ['POST', '/invalidate?ns=auto&tag=t'],
];

function pathsIn(value, path = '') {
  if (Array.isArray(value)) return value.flatMap((item) => pathsIn(item, `${path}[]`));
  if (typeof value !== 'object' || value === null) return [path];
  return Object.entries(value).flatMap(([name, inner]) => pathsIn(inner, `${path}.${name}`));
}

/** Lists the status, the headers and the fields or metric names of the answer to each call. */
async function fieldsOf(options) {
  const api = await builtLarder({ caches: {} }, options);
  const fields = new Set();
  for (const [method, path, body] of CALLS) {
    const { status, headers, text } = await api.send(method, path, body);
    if (text.includes('route_not_found')) continue;
    const isJson = /json/.test(headers['content-type']) && text !== '';
    const names = isJson ? pathsIn(JSON.parse(text)) : (text.match(/^larder_\w+/gm) ?? []);
    for (const name of [status, ...Object.keys(headers), ...names]) fields.add(`${method} ${path} ${name}`);
  }
  return fields;
}

it.each(RELEASES)(
  'gives every field of every answer that release %s gave',
  async (release) => {
    const [then, now] = [await fieldsOf({ main: mainIn(await buildCommit(release)) }), await fieldsOf()];
    expect(then.size).toBeGreaterThan(500);
    // The occupancy is that of `activePolicy`, and in the first release `auto` ran one of the other policies.
    const isOfOtherPolicy = (field) => field.includes('/caches/auto .occupancy.queues');
    expect([...then].filter((field) => !now.has(field) && !isOfOtherPolicy(field)).join('\n')).toBe('');
  },
  300_000,
);
