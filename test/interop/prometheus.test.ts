import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { freePort, scratchFolder } from '../../load/support/processes.js';
import { POLICY_NAMES } from '../../src/policies/catalog.js';
import { range } from '../support/caches.js';
import { clientOf, mockServer } from '../support/http.js';
import { builtLarder, daemon, run, shell, tool } from '../support/tools.js';

const eventually = (probe) => expect.poll(probe, { timeout: 120_000, interval: 500 });

async function busyLarder() {
  const settings = POLICY_NAMES.map((policy) => [policy, { policy, maxEntries: 100, advisor: true, seed: 1 }]);
  const origin = await mockServer(({ url, headers }, response) => {
    const control = url === '/private' ? 'private' : 'max-age=0, stale-while-revalidate=60';
    response.writeHead(headers['if-none-match'] ? 304 : 200, { 'cache-control': control, etag: '"a"' }).end();
  });
  const port = await freePort();
  const larder = await builtLarder(
    {
      dataDir: scratchFolder(),
      peers: [`http://127.0.0.1:${port}`],
      caches: { ...Object.fromEntries(settings), loaded: { origin: `${origin.url}/{key}` } },
    },
    { port },
  );
  const items = range(1000).map((i) => ({
    key: `k${(i * i) % 211}`,
    ...(i % 3 ? { op: 'get' } : { op: 'put', value: 'v' }),
  }));
  const traffic = () =>
    Promise.all([
      ...POLICY_NAMES.map((ns) => larder.post(`/batch?ns=${ns}`, items)),
      ...['stale', 'private'].map((key) => larder.get(`/caches/loaded/${key}`)),
    ]);
  for (const _ of range(2)) await traffic();
  return { ...larder, traffic };
}

it('has metrics, a configuration and alerts that promtool passes', async () => {
  const { url } = await busyLarder();
  expect(await shell(`curl -sf ${url}/metrics | ${tool('promtool')} check metrics`)).toBe('');
  expect(await run(['promtool', 'check', 'config', 'deploy/prometheus/prometheus.yml'])).toContain('SUCCESS');
  expect(await run(['promtool', 'test', 'rules', 'deploy/prometheus/alerts.test.yml'])).toContain('SUCCESS');
});

it('is scraped with the shipped configuration, and every dashboard query finds data', async () => {
  const larder = await busyLarder();
  const folder = scratchFolder();
  cpSync('deploy/prometheus', folder, { recursive: true });
  const file = join(folder, 'prometheus.yml');
  const config = parse(readFileSync(file, 'utf8').replace('larder:8080', `127.0.0.1:${larder.port}`));
  // Only compose knows the shards' name.
  delete config.scrape_configs[0].dns_sd_configs;
  writeFileSync(file, stringify(config));
  const port = await freePort();
  const flags = [
    `--config.file=${file}`,
    `--storage.tsdb.path=${folder}/data`,
    `--web.listen-address=127.0.0.1:${port}`,
  ];
  await daemon([tool('prometheus'), ...flags], port);
  const query = async (text) => {
    const { data } = await clientOf(port).json(`/api/v1/query?query=${encodeURIComponent(text)}`);
    return data.result.map(({ value }) => Number(value[1]));
  };

  const { hitRatio, occupancy } = await larder.json('/caches/common-cache');
  await eventually(() => query('larder_cache_hit_ratio{cache="common-cache"}')).toEqual([hitRatio]);
  expect(occupancy.levels.length).toBeGreaterThan(2);
  for (const { level, entries, capacity } of occupancy.levels)
    expect(await query(`larder_cache_level_entries{level="${level}"} / larder_cache_level_capacity`)).toEqual([
      entries / capacity,
    ]);

  await larder.traffic();
  await larder.post('/invalidate?ns=auto&prefix=k1');
  const dashboard = JSON.parse(readFileSync('deploy/grafana/dashboards/larder.json', 'utf8'));
  const queries = dashboard.panels.flatMap(({ targets }) => targets.map(({ expr }) => expr));
  expect(queries.length).toBeGreaterThan(10);
  for (const text of queries) {
    const filledIn = text.replaceAll('$cache', '.*').replaceAll('$__rate_interval', '1m');
    await eventually(async () => (await query(filledIn)).some((value) => value > 0) || text).toBe(true);
  }
  const { datasources } = parse(readFileSync('deploy/grafana/provisioning/datasources/prometheus.yml', 'utf8'));
  expect(new Set(dashboard.panels.map(({ datasource }) => datasource.uid))).toEqual(new Set([datasources[0].uid]));

  const known = (await clientOf(port).json('/api/v1/label/__name__/values')).data;

  expect(known).toEqual(expect.arrayContaining(readFileSync(join(folder, 'alerts.yml'), 'utf8').match(/larder_\w+/g)));
});
