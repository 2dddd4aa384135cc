import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { LarderClient } from '../src/client/index.js';
import { showProgress } from '../src/support/progress.js';
import { Started } from './support/processes.js';
import { printTable, runScript, whole } from './support/script.js';
import { startLarder } from './support/servers.js';

// This script runs an application under steady load, while its server goes through each kind of outage.

const TIMEOUT_MS = 500;
const TICK_MS = 5;
const REQUESTS_PER_TICK = 10;
const VALUE_BYTES = 4096;
/** A request may wait for a read and then for a write. The rest allows for a busy machine. */
const MAX_LATENCY_MS = 3 * TIMEOUT_MS;
const MAX_GROWTH_BYTES = 32 * 2 ** 20;

const { values } = parseArgs({ options: { seconds: { type: 'string', default: '20' }, fetch: { type: 'boolean' } } });

function liveBytes(): number {
  (globalThis.gc as () => void)();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** A stopped listener whose queue is full drops new connections without an answer, as an unreachable host does. */
async function blackHole(port: number): Promise<Started> {
  const program = `require('net').createServer().listen({ host: '127.0.0.1', port: ${port}, backlog: 1 })`;
  const listener = await new Started([process.execPath, '-e', program]).listening(port);
  listener.child.kill('SIGSTOP');
  for (let i = 0; i < 3; i++) connect(port, '127.0.0.1').on('error', () => {});
  return listener;
}

runScript(async () => {
  let { process: server, url, port } = await startLarder({});
  const client = new LarderClient({
    url,
    cache: 'app',
    timeoutMs: TIMEOUT_MS,
    onError() {},
    fetch: values.fetch ? fetch : undefined,
  });
  let seen = { latencies: [] as number[], cached: 0 };
  let [requests, wrong] = [0, 0];
  const handle = async (key: string) => {
    const started = performance.now();
    const computed = key.padEnd(VALUE_BYTES);
    const { value, etag } = await client.getOrSet(key, () => computed, { ttl: 2 });
    if (`${value}` !== computed) wrong++;
    if (etag !== undefined) seen.cached++;
    seen.latencies.push(performance.now() - started);
  };
  setInterval(() => {
    for (let i = 0; i < REQUESTS_PER_TICK; i++) void handle(`k${requests++ % 1000}`);
  }, TICK_MS);

  const restart = async () => {
    await server.stop('SIGKILL');
    server = (await startLarder({}, { port })).process;
  };
  const phases: [name: string, isUp: boolean, begin: () => unknown][] = [
    ['up', true, () => {}],
    ['frozen', false, () => server.child.kill('SIGSTOP')],
    ['thawed', true, () => server.child.kill('SIGCONT')],
    ['killed', false, () => server.stop('SIGKILL')],
    ['unreachable', false, async () => (server = await blackHole(port))],
    ['restarted', true, restart],
  ];
  const rows: string[][] = [];
  const failures: string[] = [];
  let baseline: number | undefined;
  for (const [name, isUp, begin] of phases) {
    showProgress(`The server is ${name}`);
    seen = { latencies: [], cached: 0 };
    await begin();
    await sleep(Number(values.seconds) * 1000);
    const sorted = seen.latencies.toSorted((a, b) => a - b);
    const [median, longest, share] = [
      sorted[sorted.length >> 1],
      sorted[sorted.length - 1],
      seen.cached / sorted.length,
    ];
    const bytes = liveBytes();
    baseline ??= bytes;
    if (!(longest <= MAX_LATENCY_MS))
      failures.push(`A request took ${whole(longest)} ms while the server was ${name}.`);
    if (bytes - baseline > MAX_GROWTH_BYTES) failures.push(`Memory grew while the server was ${name}.`);
    if (isUp !== share > 0.5) failures.push(`The cache held ${whole(100 * share)}% while the server was ${name}.`);
    rows.push([
      name,
      whole(sorted.length),
      `${whole(100 * share)}%`,
      median.toFixed(1),
      whole(longest),
      (bytes / 2 ** 20).toFixed(1),
    ]);
  }
  const head = ['server', 'requests', 'cached', 'median ms', 'longest ms', 'live MiB'];
  printTable(`An application whose timeoutMs is ${TIMEOUT_MS}`, head, rows);
  if (wrong > 0) failures.push(`${wrong} requests got a wrong value.`);
  if (failures.length > 0) throw new Error(failures.join('\n'));
});
