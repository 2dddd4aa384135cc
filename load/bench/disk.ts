import { randomBytes } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { crc32 } from 'node:zlib';
import { request } from 'undici';
import type { Description } from '../../src/caches/description.js';
import { FORMAT_FOLDER } from '../../src/disk/format.js';
import { LOG_NAME } from '../../src/disk/index-log.js';
import { showProgress } from '../../src/support/progress.js';
import { cleanUp, Started, scratchFolder } from '../support/processes.js';
import { Api, keyOf } from '../support/requests.js';
import { mebibytes, printTable, whole } from '../support/script.js';
import type { Server } from '../support/servers.js';
import { startLarder, startNginx } from '../support/servers.js';
import type { Run } from './run.js';
import { alternate, SERVER_CORE } from './run.js';
import { sizeName } from './sizes.js';
import { runWrk } from './wrk.js';

const TARGETS = [
  { bytes: 16 * 1024, keys: 2000, get: 0.6 },
  { bytes: 2 ** 20, keys: 64, get: 0.85 },
];
const WORKS = ['PUT', 'Evicting PUT', 'Replacing PUT', 'GET'] as const;
type Work = (typeof WORKS)[number];
const STREAMED_MIB = 2048;
const ENTRIES = [200_000, 400_000];
const POLICY = 'priority-expiry';

const startOnDisk = (dataDir: string, maxBytes: number | string = '100GiB') =>
  startLarder({ dataDir, caches: { bench: { storage: 'disk', maxBytes } } }, SERVER_CORE);
/** So that no contender pays for what the one before left unwritten. */
const syncDisk = () => new Started(['sync']).result();

/** Beside nginx with WebDAV on the same disk, with files in the page cache. Neither syncs. */
async function beside(run: Run, work: Work, bytes: number, keys: number): Promise<number[]> {
  const servers: Record<string, Server> = {
    // A full cache also removes a file for each write, which nginx does not have to.
    Larder: await startOnDisk(scratchFolder(), work === 'Evicting PUT' ? 4 * keys * bytes : undefined),
    nginx: await startNginx(scratchFolder(), SERVER_CORE),
  };
  const value = 'v'.repeat(bytes);
  const paths = Array.from({ length: keys }, (_, i) => `/caches/bench/${i}`);
  for (const path of paths) for (const { url } of Object.values(servers)) await new Api(url).send('PUT', path, value);
  const method = work === 'GET' ? 'GET' : 'PUT';
  const requests = (work === 'PUT' || work === 'Evicting PUT' ? ['/caches/bench/new#'] : paths).map((path) => ({
    path,
    body: method === 'PUT' ? value : '',
  }));
  const plan = { method, requests, status: 0, needle: '', times: 0, bytes: method === 'GET' ? bytes : 0 };
  const measure = (name: string) => syncDisk().then(() => runWrk({ servers: [servers[name]], plan }, run.seconds));
  for (const name of Object.keys(servers)) await measure(name);
  const { Larder, nginx } = await alternate(
    `${work} of ${sizeName(bytes)} on disk`,
    Object.keys(servers),
    run.rounds,
    measure,
  );
  for (const server of Object.values(servers)) await server.process.stop('SIGKILL');
  cleanUp();
  return [Larder.perSecond, nginx.perSecond, Larder.perCpuSecond / nginx.perCpuSecond];
}

/** Peak resident memory while one large value goes in and comes out again. */
async function stream(): Promise<number> {
  const server = await startOnDisk(scratchFolder());
  const url = `${server.url}/caches/bench/large`;
  const piece = randomBytes(2 ** 20);
  const body = Readable.from(Array.from({ length: STREAMED_MIB }, () => piece));
  await (
    await request(url, { method: 'PUT', body, headers: { 'content-length': `${STREAMED_MIB * 2 ** 20}` } })
  ).body.dump();
  let expected = 0;
  for (let i = 0; i < STREAMED_MIB; i++) expected = crc32(piece, expected);
  let checksum = 0;
  for await (const chunk of (await request(url)).body) checksum = crc32(chunk, checksum);
  if (checksum !== expected) throw new Error('The large value came back changed.');
  const peak = server.process.residentBytes('peak');
  await server.process.stop('SIGKILL');
  return peak;
}

/** Seconds from the start of the process until it is ready, after each way of stopping. */
async function restarts(): Promise<{ entries: number; seconds: number[] }[]> {
  const dataDir = scratchFolder();
  let server = await startOnDisk(dataDir);
  const results = [];
  for (const [i, entries] of ENTRIES.entries()) {
    showProgress(`Writing ${whole(entries)} entries to disk`);
    const held = ENTRIES[i - 1] ?? 0;
    await new Api(server.url).fill('bench', entries - held, (n) => ({ key: keyOf(held + n), value: 'v'.repeat(100) }));
    const seconds = [];
    for (const how of ['SIGKILL', 'SIGTERM', 'with no index'] as const) {
      await server.process.stop(how === 'SIGTERM' ? how : 'SIGKILL');
      if (how === 'with no index') rmSync(join(dataDir, FORMAT_FOLDER, 'bench', LOG_NAME));
      await syncDisk();
      const started = performance.now();
      server = await startOnDisk(dataDir);
      const described = await new Api(server.url).json<Description>('GET', '/caches/bench');
      seconds.push((performance.now() - started) / 1000);
      if (described.entries !== entries) throw new Error(`${described.entries} of ${entries} entries came back.`);
    }
    results.push({ entries, seconds });
  }
  await server.process.stop('SIGKILL');
  return results;
}

export async function benchDisk(run: Run): Promise<void> {
  const rows: string[][] = [];
  for (const { bytes, keys, get } of TARGETS) {
    for (const method of WORKS) {
      const [own, peer, byCpu] = await beside(run, method, bytes, keys);
      const work = `${method} of ${sizeName(bytes)} on disk`;
      rows.push([work, whole(own), whole(peer), (own / peer).toFixed(2), byCpu.toFixed(2)]);
      run.verdicts.push({
        work: `${work} against nginx`,
        policy: POLICY,
        ratio: own / peer,
        atLeast: method === 'GET' ? get : 1,
      });
    }
  }
  printTable('A disk cache, in requests a second', ['work', 'Larder', 'nginx', 'ratio', 'ratio by CPU time'], rows);
}

export async function benchDiskSize(run: Run): Promise<void> {
  const peak = await stream();
  printTable('A value of 2 GiB, in and out', ['peak resident MiB'], [[mebibytes(peak)]]);
  run.verdicts.push({
    work: 'Memory for 2 GiB against 200 MiB',
    policy: POLICY,
    ratio: peak / (200 * 2 ** 20),
    atMost: 1,
  });
  const results = await restarts();
  const rows = results.map(({ entries, seconds }) => [whole(entries), ...seconds.map((time) => time.toFixed(1))]);
  printTable('Seconds until a disk cache is ready', ['entries', 'after a kill', 'after a stop', 'with no index'], rows);
  run.verdicts.push({
    work: 'Start of 200,000 files against 5 s',
    policy: POLICY,
    ratio: results[0].seconds[0] / 5,
    atMost: 1,
  });
  cleanUp();
}
