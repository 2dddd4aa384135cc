import { readdirSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { LocalCluster } from '../support/cluster.js';
import { Api, keyOf } from '../support/requests.js';
import { printTable, whole } from '../support/script.js';
import { type Server, startLarder } from '../support/servers.js';
import { runClient } from './client.js';
import { alternate, type Run } from './run.js';
import { runWrk } from './wrk.js';

const KEYS = 10_000;
const VALUE = 'v'.repeat(100);
const BOTH_CORES = { wrap: ['taskset', '-c', '0,1'] };
const WARM_UPS = 4;
const IDLE_SECONDS = 10;

const fill = (url: string) => new Api(url).fill('bench', KEYS, (i) => ({ key: keyOf(i), value: VALUE }));
const requests = Array.from({ length: 200 }, (_, batch) => ({
  path: '/batch?ns=bench',
  body: JSON.stringify(
    Array.from({ length: 100 }, (_, i) => ({ op: 'get', key: keyOf(((batch * 100 + i) * 7919) % KEYS) })),
  ),
}));
const plan = { method: 'POST', requests, status: 200, needle: `"${VALUE}"`, times: 100 };

/** Compares three servers and HAProxy with one server. All share two cores with the load, so a ratio shows a cost and not a gain. */
export async function benchCluster(run: Run): Promise<void> {
  const single = await startLarder({}, BOTH_CORES);
  const cluster = await LocalCluster.start({}, { options: BOTH_CORES });
  const proxy = cluster.proxy as Server;
  for (const { url } of [single, proxy]) await fill(url);
  const batches = (server: Server) => runWrk({ servers: [server], plan }, run.seconds);
  const client = (ports: number[]) => runClient('LarderClient', ports, 'get', 64, run.seconds);
  const works: [string, number, ...(() => Promise<{ perSecond: number }>)[]][] = [
    ['Batches of 100 gets, through HAProxy', 0.3, () => batches(single), () => batches(proxy)],
    ['The client with 64 callers, through HAProxy', 0.3, () => client([single.port]), () => client([proxy.port])],
    ['The client with 64 callers, given the list', 0.55, () => client([single.port]), () => client(cluster.ports)],
  ];
  const rows: string[][] = [];
  for (const [work, atLeast, ...sides] of works) {
    for (const side of sides) for (let i = 0; i < WARM_UPS; i++) await side();
    const { one, three } = await alternate(work, ['one', 'three'], run.rounds, (name) =>
      sides[name === 'one' ? 0 : 1](),
    );
    rows.push([work, whole(one.perSecond), whole(three.perSecond)]);
    run.verdicts.push({ work, policy: 'priority-expiry', ratio: three.perSecond / one.perSecond, atLeast });
  }
  await Promise.all([single.process.stop(), cluster.stop()]);
  printTable('A cluster, in requests or calls a second', ['work', 'one server', 'three servers'], rows);
}

/** Shows how a server's connections and its idle work grow with the number of its peers. */
export async function benchClusterSize(run: Run): Promise<void> {
  const rows: string[][] = [];
  for (const size of [3, 10, 20]) {
    const cluster = await LocalCluster.start({ maxMemory: '32MiB' }, { size, balancer: 'none', options: BOTH_CORES });
    const [first] = cluster.servers;
    const descriptors = () => readdirSync(`/proc/${first.process.child.pid}/fd`).length;
    const cpuSeconds = () => cluster.servers.reduce((total, { process }) => total + process.cpuSeconds(), 0);
    await sleep(IDLE_SECONDS * 1000);
    const [before, idle] = [cpuSeconds(), descriptors()];
    await sleep(IDLE_SECONDS * 1000);
    const share = (cpuSeconds() - before) / IDLE_SECONDS / size;
    await fill(first.url);
    await runWrk({ servers: [first], plan }, run.seconds * 2);
    rows.push([`${size}`, `${idle}`, `${descriptors()}`, `${(share * 100).toFixed(1)}%`]);
    await cluster.stop();
  }
  printTable(
    'One server of a cluster',
    ['servers', 'open files, idle', 'with 64 batches at once', 'of a core, idle'],
    rows,
  );
}
