import { Random } from '../../src/support/random.js';
import { buildCommit, mainIn } from '../support/releases.js';
import { Api, keyOf } from '../support/requests.js';
import { median, printTable } from '../support/script.js';
import { startLarder } from '../support/servers.js';
import { type Run, SERVER_CORE } from './run.js';
import { type Plan, runWrk } from './wrk.js';

const KEYS = 10_000;
const VALUE = 'v'.repeat(256);
const WARM_UP_SECONDS = 3;

function plans(): Record<string, Plan> {
  const random = new Random(1);
  const someKeys = (count: number) => Array.from({ length: count }, () => keyOf(random.below(KEYS)));
  const batch = () => ({
    path: '/batch?ns=bench',
    body: JSON.stringify(someKeys(100).map((key) => ({ op: 'get', key }))),
  });
  const gets = someKeys(KEYS).map((key) => ({ path: `/caches/bench/${key}` }));
  return {
    GET: { method: 'GET', requests: gets, status: 200, needle: VALUE, times: 1 },
    PUT: { method: 'PUT', requests: [{ path: '/caches/bench/key:#', body: VALUE }], status: 201, needle: '', times: 0 },
    Batch: {
      method: 'POST',
      requests: Array.from({ length: 200 }, batch),
      status: 200,
      needle: '"status":200',
      times: 100,
    },
  };
}

/**
 * Compares this build with an earlier commit, in requests per CPU-second. Both servers share one core and are loaded
 * at the same time, so whatever disturbs the machine disturbs both. Each round starts new processes.
 */
export async function benchCommit(run: Run): Promise<void> {
  const rival = mainIn(await buildCommit(run.rival));
  const rows: string[][] = [];
  for (const [work, plan] of Object.entries(plans())) {
    const ratios: number[] = [];
    for (let round = 0; round < run.rounds; round++) {
      const settings = { caches: { bench: { maxEntries: KEYS } } };
      const servers = await Promise.all(
        [undefined, rival].map((main) => startLarder(settings, { ...SERVER_CORE, main })),
      );
      for (const { url } of servers) await new Api(url).fill('bench', KEYS, (i) => ({ key: keyOf(i), value: VALUE }));
      const loadBoth = (seconds: number) =>
        Promise.all(servers.map((server) => runWrk({ servers: [server], plan }, seconds)));
      await loadBoth(WARM_UP_SECONDS);
      const [own, theirs] = await loadBoth(run.seconds);
      ratios.push(own.perCpuSecond / theirs.perCpuSecond);
      for (const server of servers) await server.process.stop('SIGKILL');
    }
    rows.push([work, ...[median(ratios), Math.min(...ratios), Math.max(...ratios)].map((ratio) => ratio.toFixed(2))]);
    run.verdicts.push({
      work: `${work} against ${run.rival}`,
      policy: 'priority-expiry',
      ratio: median(ratios),
      atLeast: 1,
    });
  }
  printTable(`Requests per CPU-second, against ${run.rival}`, ['work', 'median', 'lowest', 'highest'], rows);
}
