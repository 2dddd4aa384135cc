import { execFileSync } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { POLICY_NAMES } from '../src/policies/catalog.js';
import { chartOf } from './bench/chart.js';
import { benchClient } from './bench/client.js';
import { benchCluster, benchClusterSize } from './bench/cluster.js';
import { benchCommit } from './bench/commit.js';
import { benchDisk, benchDiskSize } from './bench/disk.js';
import { benchHost } from './bench/host.js';
import { benchAdvisor, benchBatch, benchGet, benchOrigin, benchPut, benchScenarios } from './bench/http.js';
import { benchGrowth, benchInProcess, benchStalls } from './bench/in-process.js';
import { benchLimit, benchMemory, benchSnapshot } from './bench/memory.js';
import { benchProxy } from './bench/proxy.js';
import { byWork, isMet, LOAD_CORE, type Run } from './bench/run.js';
import { benchSizes } from './bench/sizes.js';
import { RELEASES } from './support/releases.js';
import { printTable, runScript } from './support/script.js';

const SECTIONS: Record<string, (run: Run) => Promise<void>> = {
  commit: benchCommit,
  get: benchGet,
  put: benchPut,
  sizes: benchSizes,
  disk: benchDisk,
  'disk-size': benchDiskSize,
  batch: benchBatch,
  client: benchClient,
  origin: benchOrigin,
  advisor: benchAdvisor,
  host: benchHost,
  scenarios: benchScenarios,
  proxy: benchProxy,
  cluster: benchCluster,
  'cluster-size': benchClusterSize,
  memory: benchMemory,
  limit: benchLimit,
  snapshot: benchSnapshot,
  'in-process': benchInProcess,
  growth: benchGrowth,
  stalls: benchStalls,
};

const USAGE = `Usage: npm run bench -- [${Object.keys(SECTIONS).join(' ')}] [--policy P,...] [--rounds 5] [--seconds 2] [--rival COMMIT] [--svg FILE]
It needs Linux, two cores, and: apt-get install redis-server webdis memcached haproxy varnish nginx wrk`;

runScript(async () => {
  const text = { type: 'string' } as const;
  const options = {
    policy: text,
    rounds: text,
    seconds: text,
    svg: text,
    rival: text,
    help: { type: 'boolean' },
  } as const;
  const { values, positionals } = parseArgs({ allowPositionals: true, options });
  if (values.help) return console.log(USAGE);
  const run: Run = {
    policies: values.policy?.split(',') ?? POLICY_NAMES,
    rounds: Number(values.rounds ?? 5),
    seconds: Number(values.seconds ?? 2),
    rival: values.rival ?? RELEASES[0],
    verdicts: [],
  };
  if (!positionals.every((name) => name in SECTIONS) || !(run.rounds >= 1 && run.seconds >= 1) || cpus().length < 2)
    throw new Error(USAGE);
  execFileSync('taskset', ['-a', '-p', '-c', `${LOAD_CORE.core}`, `${process.pid}`]);
  console.log(
    `${cpus().length} cores of ${cpus()[0].model}, Node ${process.version}; ${run.rounds} rounds of ${run.seconds} s`,
  );
  for (const name of positionals.length > 0 ? positionals : Object.keys(SECTIONS)) await SECTIONS[name](run);

  const rows = byWork(run.verdicts).map(([work, group]) => {
    const cells = run.policies.map((policy) => {
      const verdict = group.find((one) => one.policy === policy);
      if (verdict === undefined) return '';
      return isMet(verdict) ? verdict.ratio.toFixed(2) : `**${verdict.ratio.toFixed(3)} missed**`;
    });
    return [work, group[0].atLeast ? `≥ ${group[0].atLeast}` : `≤ ${group[0].atMost}`, ...cells];
  });
  if (rows.length > 0) printTable('Targets', ['ratio', 'target', ...run.policies], rows);
  if (values.svg !== undefined) writeFileSync(values.svg, chartOf(run.verdicts, run.policies));
});
