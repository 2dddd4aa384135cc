import { parseArgs } from 'node:util';
import { Client } from 'undici';
import { POLICY_NAMES } from '../src/policies/catalog.js';
import { readKeys } from '../src/simulate/trace.js';
import { showProgress } from '../src/support/progress.js';
import { Api } from './support/requests.js';
import { printTable, runScript, whole } from './support/script.js';

const USAGE = 'Usage: npm run replay -- TRACE --size N [--url http://127.0.0.1:8080] [--policy P,...] [--token T]';

/** A GET for each key, and a PUT on a miss, one after another. Returns the hits. */
async function replay(api: Api, ns: string, keys: string[], onProgress: () => void): Promise<number> {
  const client = new Client(api.url);
  const { headers } = api;
  let hits = 0;
  for (const key of keys) {
    const path = `/caches/${ns}/${encodeURIComponent(key)}`;
    const read = await client.request({ method: 'GET', path, headers });
    const text = await read.body.text();
    if (read.statusCode === 200 && text === key) {
      hits++;
    } else if (read.statusCode === 404) {
      const write = await client.request({ method: 'PUT', path, headers, body: key });
      const problem = await write.body.text();
      if (write.statusCode > 202) throw new Error(`PUT ${path} answered ${write.statusCode}: ${problem}`);
    } else {
      throw new Error(`GET ${path} answered ${read.statusCode}: ${text}`);
    }
    onProgress();
  }
  await client.close();
  return hits;
}

runScript(async () => {
  const text = { type: 'string' } as const;
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { url: text, size: text, policy: text, token: text, column: text },
  });
  if (positionals.length !== 1 || values.size === undefined) throw new Error(USAGE);
  const api = new Api(values.url ?? 'http://127.0.0.1:8080', values.token);
  const policies = values.policy?.split(',') ?? POLICY_NAMES;
  const keys: string[] = [];
  await readKeys(positionals[0], { column: values.column }, (key) => keys.push(key));

  let done = 0;
  const onProgress = () =>
    ++done % 5000 === 0 && showProgress(`${whole(done)} of ${whole(keys.length * policies.length)} requests`);
  const run = async (policy: string) => {
    const ns = `replay-${policy}-${process.pid}`;
    await api.json('PUT', `/caches/${ns}`, { policy, maxEntries: values.size, maxBytes: '1TB', ttl: 'never', seed: 1 });
    const hits = await replay(api, ns, keys, onProgress);
    const metrics = (await api.send('GET', '/metrics')).body.toString();
    const counted = (name: string) =>
      Number(metrics.split(`larder_cache_${name}_total{cache="${ns}"} `)[1]?.split('\n')[0]);
    await api.send('DELETE', `/caches/${ns}`);
    if (counted('hits') !== hits || counted('misses') !== keys.length - hits) process.exitCode = 1;
    const percent = (part: number, all: number) => ((100 * part) / all).toFixed(2);
    return [
      policy,
      whole(hits),
      percent(hits, keys.length),
      percent(counted('hits'), counted('hits') + counted('misses')),
    ];
  };
  const rows = await Promise.all(policies.map(run));
  printTable(`${whole(keys.length)} requests, ${values.size} entries`, ['policy', 'hits', 'hit %', '/metrics %'], rows);
  if (process.exitCode) throw new Error('The counts in /metrics differ from the answers.');
});
