import { onTestFinished } from 'vitest';
import { LocalCluster } from '../../load/support/cluster.js';
import { range } from './caches.js';
import { clientOf } from './http.js';

export const LOCAL = { 'larder-local': '1' };

/** Starts a cluster that ends with the test, and gives a client of its balancer, or of its first server. */
export async function cluster(settings = {}, layout = {}) {
  const shards = await LocalCluster.start(settings, layout);
  onTestFinished(() => shards.stop());
  const api = clientOf(shards.port);
  const direct = (i) => clientOf(shards.servers[i].port, LOCAL);
  const each = async (keys, item) => {
    const results = [];
    for (let i = 0; i < keys.length; i += 1000)
      results.push(...(await api.post('/batch?ns=c', keys.slice(i, i + 1000).map(item))).json());
    return results;
  };
  return {
    ...api,
    url: shards.url,
    shards,
    direct,
    putAll: (keys, value) => each(keys, (key) => ({ op: 'put', key, value })),
    getAll: (keys) => each(keys, (key) => ({ op: 'get', key })),
    keysOn: async (i) => (await direct(i).json('/keys?ns=c&limit=1000')).keys.map(({ key }) => key),
    counts: () =>
      Promise.all(range(shards.servers.length).map(async (i) => (await direct(i).json('/caches/c')).entries ?? 0)),
  };
}
