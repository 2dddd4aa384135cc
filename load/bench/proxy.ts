import { positionOf, Ring } from '../../src/client/ring.js';
import { Api, keyOf } from '../support/requests.js';
import { printTable, whole } from '../support/script.js';
import { startHaproxy, startLarder } from '../support/servers.js';
import { alternate, type Run, SERVER_CORE } from './run.js';
import { runWrk } from './wrk.js';

const SERVERS = 100;
const KEYS = 10_000;
const SPREAD_KEYS = 200_000;
const VALUE = 'v'.repeat(256);

function ownersAmong(servers: number): number[] {
  const ring = new Ring(Array.from({ length: servers }, (_, i) => i + 1));
  return Array.from({ length: SPREAD_KEYS }, (_, i) => ring.ownerAt(positionOf('bench', keyOf(i))));
}

export async function benchProxy(run: Run): Promise<void> {
  const larder = await startLarder({}, SERVER_CORE);
  await new Api(larder.url).fill('bench', KEYS, (i) => ({ key: keyOf(i), value: VALUE }));
  const proxy = await startHaproxy([larder.port], SERVER_CORE);
  const requests = Array.from({ length: KEYS }, (_, i) => ({ path: `/caches/bench/${keyOf(i)}` }));
  const plan = { method: 'GET', requests, status: 200, needle: VALUE, times: 1 };
  const servers = { 'Larder alone': [larder], 'HAProxy alone': [proxy], 'both together': [proxy, larder] };
  await runWrk({ servers: [proxy], plan }, run.seconds);
  const speeds = await alternate('Proxy', Object.keys(servers), run.rounds, (name) =>
    runWrk({ servers: servers[name as keyof typeof servers], plan }, run.seconds),
  );
  await proxy.process.stop();
  const rows = Object.entries(speeds).map(([name, { perCpuSecond }]) => [name, whole(perCpuSecond)]);
  printTable('GET hit through HAProxy', ['processor time of', 'requests per CPU-second'], rows);

  const [owners, afterAdding] = [ownersAmong(SERVERS), ownersAmong(SERVERS + 1)];
  await larder.process.stop();
  const counts = new Map<number, number>();
  for (const owner of owners) counts.set(owner, (counts.get(owner) ?? 0) + 1);
  const shares = [...counts.values()].map((count) => (count * SERVERS) / SPREAD_KEYS);
  const moved = owners.filter((owner, i) => owner !== afterAdding[i]).length / SPREAD_KEYS;
  printTable(
    `${whole(SPREAD_KEYS)} keys over ${counts.size} servers`,
    ['emptiest, of even', 'fullest', 'moved by one more server'],
    [[Math.min(...shares).toFixed(2), Math.max(...shares).toFixed(2), `${(moved * 100).toFixed(2)}%`]],
  );
}
