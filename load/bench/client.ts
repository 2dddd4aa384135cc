import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import { Started } from '../support/processes.js';
import { printTable, whole } from '../support/script.js';
import { startLarder, startRedis } from '../support/servers.js';
import type { Run } from './run.js';
import { alternate, LOAD_CORE, SERVER_CORE } from './run.js';

export const CLIENTS = ['LarderClient', 'ioredis', 'node-redis', 'KeyvLarder', '@keyv/redis'] as const;

const WORKS: [work: 'get' | 'set', callers: number][] = [
  ['get', 64],
  ['set', 64],
  ['get', 1],
  ['set', 1],
];

const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));
let worker: string | undefined;

/** The worker runs on plain Node, as an application does, and so with no loader that could touch the clients. */
function buildWorker(): string {
  const outfile = pathOf('../../node_modules/.cache/client-worker.mjs');
  buildSync({
    entryPoints: [pathOf('client-worker.ts')],
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
  });
  return outfile;
}

/** Runs one client in a process of its own. It gives the calls a second, and the client's processor time for each. */
export async function runClient(
  name: string,
  ports: number[],
  work: string,
  callers: number,
  seconds: number,
): Promise<{ perSecond: number; microseconds: number }> {
  worker ??= buildWorker();
  const command = [process.execPath, worker, ...[name, ports, work, callers, seconds].map(String)];
  return JSON.parse(await new Started(command, LOAD_CORE).result());
}

export async function benchClient(run: Run): Promise<void> {
  const larder = await startLarder({}, SERVER_CORE);
  const redis = await startRedis([], SERVER_CORE);
  const rows: string[][] = [];
  for (const [work, callers] of WORKS) {
    const title = `${work}, ${callers} at once`;
    const names = CLIENTS.slice(0, callers === 1 ? 3 : undefined);
    const speeds = await alternate(title, names, run.rounds, (name) =>
      runClient(name, [(name.includes('Larder') ? larder : redis).port], work, callers, run.seconds),
    );
    const cellOf = (name: string) => `${whole(speeds[name].perSecond)} (${speeds[name].microseconds.toFixed(1)} µs)`;
    rows.push([title, ...CLIENTS.map((name) => (name in speeds ? cellOf(name) : ''))]);
    const against = (own: string, peer: string, atLeast: number) => {
      const ratio = speeds[own].perSecond / speeds[peer].perSecond;
      run.verdicts.push({ work: `${own} ${title}, against ${peer}`, policy: 'priority-expiry', ratio, atLeast });
    };
    against('LarderClient', 'ioredis', callers === 1 ? 0.6 : 1);
    if (callers === 1) continue;
    against('LarderClient', 'node-redis', 1);
    against('KeyvLarder', '@keyv/redis', 0.9);
  }
  for (const server of [larder, redis]) await server.process.stop();
  printTable("Calls a second, and the client's processor time for each, 100 B", ['work', ...CLIENTS], rows);
}
