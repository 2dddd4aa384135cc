import autocannon from 'autocannon';
import { showProgress } from '../src/support/progress.js';
import { Random } from '../src/support/random.js';
import { type Api, cacheSettings, keyOf } from './support/requests.js';
import { whole } from './support/script.js';
import { zipf } from './support/zipf.js';

const CONNECTIONS = 64;
const random = new Random(1);

interface Step {
  method: 'GET' | 'PUT' | 'POST';
  path: string;
  body?: string;
}

interface Scenario {
  keys: number;
  valueBytes: number;
  maxEntries: number;
  next(ns: string, value: string): Step;
}

const read = (ns: string, i: number): Step => ({ method: 'GET', path: `/caches/${ns}/${keyOf(i)}` });
const write = (ns: string, i: number, body: string): Step => ({
  method: 'PUT',
  path: `/caches/${ns}/${keyOf(i)}?admit=always`,
  body,
});
const popular = zipf(100_000, random);
let written = 1e6;

export const SCENARIOS: Record<string, Scenario> = {
  reads: { keys: 10_000, valueBytes: 256, maxEntries: 200_000, next: (ns) => read(ns, random.below(10_000)) },
  writes: { keys: 10_000, valueBytes: 256, maxEntries: 10_000, next: (ns, value) => write(ns, written++, value) },
  zipf: {
    keys: 10_000,
    valueBytes: 256,
    maxEntries: 10_000,
    next: (ns, value) => (random.below(10) === 0 ? write(ns, popular(), value) : read(ns, popular())),
  },
  batches: {
    keys: 10_000,
    valueBytes: 100,
    maxEntries: 200_000,
    next(ns) {
      const items = Array.from({ length: 100 }, () => ({ op: 'get', key: keyOf(random.below(10_000)) }));
      return { method: 'POST', path: `/batch?ns=${ns}`, body: JSON.stringify(items) };
    },
  },
  '64KiB': { keys: 500, valueBytes: 65_536, maxEntries: 20_000, next: (ns) => read(ns, random.below(500)) },
};

export const SCENARIO_COLUMNS = ['scenario', 'policy', 'requests/s', 'p99 ms', 'misses %'];

function isRight({ method }: Step, status: number, body: string, value: string): boolean {
  if (method === 'PUT') return status === 201 || status === 204;
  if (method === 'GET') return status === 200 ? body === value : status === 404 && body.includes('key_not_found');
  const results: { status: number; value?: string }[] = status === 200 ? JSON.parse(body) : [];
  return results.length === 100 && results.every((result) => result.value === value || result.status === 404);
}

/** Runs a scenario in a cache of its own, which it drops afterwards. Any wrong answer fails it. */
export async function runScenario(api: Api, name: string, policy: string, seconds: number): Promise<string[]> {
  const { keys, valueBytes, maxEntries, next } = SCENARIOS[name];
  const ns = `load-${process.pid}`;
  const value = 'v'.repeat(valueBytes);
  await api.json('PUT', `/caches/${ns}`, cacheSettings(policy, maxEntries));
  try {
    await api.fill(ns, keys, (i) => ({ key: keyOf(i), value }), Math.min(1000, Math.floor(2 ** 21 / valueBytes)));
    let answers = 0;
    let wrong: string | undefined;
    const request = {
      setupRequest: (base: autocannon.Request, context: object) => ({
        ...base,
        // autocannon would keep the body and the Content-Length of the request before.
        headers: api.headers,
        ...Object.assign(context, { body: undefined }, next(ns, value)),
      }),
      onResponse(status: number, body: string, context: object) {
        if (!isRight(context as Step, status, body, value)) wrong ??= `${status} ${body.slice(0, 200)}`;
        if (++answers % 2000 === 0) showProgress(`${name} on ${policy}: ${whole(answers)} answers`);
      },
    };
    const result = await autocannon({
      url: api.url,
      headers: api.headers,
      connections: CONNECTIONS,
      duration: seconds,
      requests: [request],
    });
    if (wrong !== undefined || result.errors > 0)
      throw new Error(`${name} on ${policy}: ${wrong ?? `${result.errors} failed connections`}`);
    const { hits, misses } = await api.json<{ hits: number; misses: number }>('GET', `/caches/${ns}`);
    return [
      name,
      policy,
      whole(answers / result.duration),
      whole(result.latency.p99),
      ((100 * misses) / (hits + misses || 1)).toFixed(1),
    ];
  } finally {
    await api.send('DELETE', `/caches/${ns}`);
  }
}
