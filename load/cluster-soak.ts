import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import type { Description } from '../src/caches/description.js';
import { POLICY_NAMES } from '../src/policies/catalog.js';
import { showProgress } from '../src/support/progress.js';
import type { World } from './soak/client.js';
import { CACHES, newTally, reportOutcome, SoakClient } from './soak/client.js';
import { BALANCERS, LocalCluster } from './support/cluster.js';
import { Api } from './support/requests.js';
import { printTable, runScript, whole } from './support/script.js';

const CLIENTS = 32;
/** This is long enough for the peers to give up on requests that the server then still finds. */
const FREEZE_MS = 5000;
const SETTLE_MS = 3000;

runScript(async () => {
  const options = {
    rounds: { type: 'string', default: '4' },
    balancer: { type: 'string', default: 'haproxy' },
  } as const;
  const { values } = parseArgs({ options });
  const [rounds, balancer] = [Number(values.rounds), values.balancer as keyof typeof BALANCERS];
  if (!(rounds >= 1 && balancer in BALANCERS))
    throw new Error('Usage: npm run soak:cluster -- [--rounds 4] [--balancer haproxy|nginx|none]');
  const cluster = await LocalCluster.start({ maxMemory: '128MiB', caches: {} }, { size: 4, listed: 3, balancer });
  const api = new Api(cluster.url);
  for (const [i, ns] of CACHES.entries())
    await api.json('PUT', `/caches/${ns}`, { policy: POLICY_NAMES.at(-1 - i), maxEntries: 200 });
  const ports = {
    get plain() {
      return cluster.port;
    },
    secure: 0,
  };
  const world: World = { ports, ca: Buffer.alloc(0), secure: false, tally: newTally(), ledgers: new Map() };
  const { tally } = world;
  const events: Record<string, (server: number) => Promise<void>> = {
    async 'rolling restart'() {
      for (const i of cluster.servers.keys()) await cluster.restart(i).then(() => sleep(1000));
    },
    kill: (i) => cluster.restart(i, 'SIGKILL'),
    freeze: (i) => cluster.freeze(i, () => sleep(FREEZE_MS)),
    replace: (i) => cluster.replace(i),
    async 'list changed, one server at a time'() {
      const listed = cluster.listed === 3 ? 4 : 3;
      for (const i of cluster.servers.keys()) {
        cluster.list(listed, [i]);
        await sleep(1000);
      }
    },
    async 'list changed and changed back while a server is away'(away) {
      const others = [...cluster.servers.keys()].filter((i) => i !== away);
      await cluster.servers[away].process.stop();
      for (const listed of [2, cluster.listed]) {
        cluster.list(listed, others);
        await sleep(SETTLE_MS);
      }
      await cluster.startServer(away);
    },
  };

  const rows: string[][] = [];
  let isOver = false;
  let failedInRestarts = 0;
  const supervise = async () => {
    for (let round = 0; round < rounds; round++) {
      for (const [name, happen] of Object.entries(events)) {
        showProgress(`round ${round + 1} of ${rounds}: ${name}`);
        const before = { ...tally };
        await happen(round % cluster.servers.length);
        await sleep(SETTLE_MS);
        const failed = tally.unavailable + tally.lostConnections - before.unavailable - before.lostConnections;
        if (name === 'rolling restart' && balancer === 'haproxy') failedInRestarts += failed;
        rows.push([name, whole(tally.requests - before.requests), whole(failed)]);
      }
    }
    isOver = true;
  };
  const clients = Array.from({ length: CLIENTS }, (_, id) => new SoakClient(world, id));
  await Promise.all([supervise(), ...clients.map((client) => client.runUntil(() => isOver))]);

  printTable(`Four servers, balancer: ${balancer}`, ['event', 'requests', 'failed'], rows);
  reportOutcome(tally);
  const { caches } = await api.json<{ caches: Description[] }>('GET', '/caches');
  if (caches.some((cache) => cache.differingSettings)) throw new Error('A replaced server lost a definition.');
  if (failedInRestarts > 0) throw new Error(`${failedInRestarts} requests failed in rolling restarts.`);
});
