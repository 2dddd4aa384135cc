import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { showProgress } from '../../src/support/progress.js';
import { Started, scratchFolder } from '../support/processes.js';
import { Api, keyOf } from '../support/requests.js';
import { mebibytes, printTable, whole } from '../support/script.js';
import { type Server, startLarder, startMemcached, startRedis } from '../support/servers.js';
import { alternate, judge, type Run, SERVER_CORE } from './run.js';

const ENTRIES = 1_000_000;
const TTL = 3600;
const NOISE = randomBytes(2 ** 20).toString('base64');
/** 100 bytes that do not compress. */
const textFor = (i: number) => NOISE.substr((i * 101) % 2 ** 20, 100);

/** Sends a command for each entry, a thousand at a time, and checks every reply. */
async function fillBySocket(
  { port }: Server,
  command: (key: string, value: string) => string,
  reply: string,
): Promise<void> {
  const socket = connect(port, '127.0.0.1').setEncoding('latin1');
  for (let start = 0; start < ENTRIES; start += 1000) {
    socket.write(Array.from({ length: 1000 }, (_, i) => command(keyOf(start + i), textFor(start + i))).join(''));
    let replies = '';
    while (replies.length < reply.length * 1000)
      replies += socket.read() ?? (await once(socket, 'readable').then(() => ''));
    if (replies !== reply.repeat(1000)) throw new Error(`A write failed: ${replies.slice(0, 100)}`);
  }
  socket.destroy();
}

const fillRedis = (server: Server) =>
  fillBySocket(server, (key, value) => `SET ${key} ${value} EX ${TTL}\r\n`, '+OK\r\n');
const fillMemcached = (server: Server) =>
  fillBySocket(server, (key, value) => `set ${key} 0 ${TTL} 100\r\n${value}\r\n`, 'STORED\r\n');
const fillLarder = (server: Server) =>
  new Api(server.url).fill('bench', ENTRIES, (i) => ({ key: keyOf(i), value: textFor(i), ttl: TTL }));
const entriesIn = async (server: Server) =>
  (await new Api(server.url).json<{ entries: number }>('GET', '/caches/bench')).entries;
const redisCommand = (server: Server, command: string) =>
  new Started(['redis-cli', '-p', `${server.port}`, command]).result();

async function footprintOf(name: string): Promise<{ idle: number; full: number; perEntry: number }> {
  let server: Server;
  if (name === 'Redis') server = await startRedis([], SERVER_CORE);
  else if (name === 'memcached') server = await startMemcached(SERVER_CORE);
  else server = await startLarder({ caches: { bench: { policy: name, maxEntries: ENTRIES } } }, SERVER_CORE);
  await sleep(500);
  const idle = server.process.residentBytes();
  await ({ Redis: fillRedis, memcached: fillMemcached }[name] ?? fillLarder)(server);
  await sleep(1000);
  const full = server.process.residentBytes();
  const entries = name === 'Redis' || name === 'memcached' ? ENTRIES : await entriesIn(server);
  await server.process.stop('SIGKILL');
  return { idle, full, perEntry: (full - idle) / entries };
}

export async function benchMemory(run: Run): Promise<void> {
  const results = await alternate(
    'Memory',
    ['Redis', 'memcached', ...run.policies],
    Math.min(3, run.rounds),
    footprintOf,
  );
  const ratioOf = (name: string) => results[name].perEntry / results.Redis.perEntry;
  const rows = Object.entries(results).map(([name, { idle, full, perEntry }]) => [
    name,
    mebibytes(idle),
    mebibytes(full),
    whole(perEntry),
    ratioOf(name).toFixed(2),
  ]);
  printTable(
    'Resident memory, 1 M entries with a TTL',
    ['server', 'idle MiB', 'full MiB', 'bytes an entry', 'ratio'],
    rows,
  );
  judge(run, 'Memory an entry against Redis', { atMost: 0.9 }, ratioOf);
}

type Restart = { saveMs: number; loadMs: number; peakRatio: number };

async function restartRedis(): Promise<Restart> {
  const folder = scratchFolder();
  const first = await startRedis([], SERVER_CORE, folder);
  await fillRedis(first);
  const full = first.process.residentBytes();
  const started = performance.now();
  await redisCommand(first, 'SAVE');
  const saveMs = performance.now() - started;
  const peak = first.process.residentBytes('peak');
  await first.process.stop('SIGKILL');
  const second = await startRedis([], SERVER_CORE, folder);
  for (let tries = 0; Number(await redisCommand(second, 'DBSIZE')) !== ENTRIES; tries++) {
    if (tries === 100) throw new Error(`Redis did not load its snapshot:\n${second.process.output}`);
    await sleep(300);
  }
  const peakRatio = Math.max(peak, second.process.residentBytes('peak')) / full;
  await second.process.stop('SIGKILL');
  return { saveMs, loadMs: Number(/DB loaded from disk: ([\d.]+)/.exec(second.process.output)?.[1]) * 1000, peakRatio };
}

async function restartLarder(policy: string): Promise<Restart> {
  const settings = { dataDir: scratchFolder(), caches: { bench: { policy, maxEntries: ENTRIES } } };
  const loggedMs = (server: Server, event: string) =>
    Number(new RegExp(`"ms":(\\d+),"msg":"snapshot ${event}"`).exec(server.process.output)?.[1]);
  const first = await startLarder(settings, SERVER_CORE);
  await fillLarder(first);
  const entries = await entriesIn(first);
  const full = first.process.residentBytes();
  let peak = full;
  const watch = setInterval(() => {
    try {
      peak = first.process.residentBytes('peak') || peak;
    } catch {
      // It has just exited.
    }
  }, 10);
  await first.process.stop();
  clearInterval(watch);
  const second = await startLarder(settings, SERVER_CORE);
  if ((await entriesIn(second)) !== entries)
    throw new Error(`Entries were lost in a restart:\n${second.process.output}`);
  const peakRatio = Math.max(peak, second.process.residentBytes('peak')) / full;
  await second.process.stop('SIGKILL');
  return { saveMs: loggedMs(first, 'saved'), loadMs: loggedMs(second, 'restored'), peakRatio };
}

export async function benchSnapshot(run: Run): Promise<void> {
  const measure = (name: string) => (name === 'Redis' ? restartRedis() : restartLarder(name));
  const results = await alternate('Snapshot', ['Redis', ...run.policies], Math.min(3, run.rounds), measure);
  const rows = Object.entries(results).map(([name, { saveMs, loadMs, peakRatio }]) => [
    name,
    whole(saveMs),
    whole(loadMs),
    peakRatio.toFixed(2),
  ]);
  printTable('Saving and loading 1 M entries', ['server', 'save ms', 'load ms', 'peak over full memory'], rows);
  judge(run, 'Time to save against Redis', { atMost: 2 }, (policy) => results[policy].saveMs / results.Redis.saveMs);
  judge(run, 'Time to load against Redis', { atMost: 2 }, (policy) => results[policy].loadMs / results.Redis.loadMs);
}

const MAX_MEMORY = 256 * 2 ** 20;
const RISING = [50, 1000, 16_000, 100_000, 600_000];
const SIZES = [...RISING, 4 * 2 ** 20, ...RISING.toReversed()];
const WRITERS = 4;

/** Writes 20 times maxMemory in values whose size rises and falls again. */
export async function benchLimit(run: Run): Promise<void> {
  const rows: string[][] = [];
  for (const policy of run.policies) {
    const bench = { policy, maxEntries: 4_000_000, ...(policy === 'cuckoo' && { filterSlots: 2 ** 22 }) };
    const server = await startLarder({ maxMemory: MAX_MEMORY, caches: { bench } }, SERVER_CORE);
    const api = new Api(server.url);
    const idle = server.process.residentBytes();
    const shares: { size: number; bytes: number; payload: number }[] = [];
    let serial = 0;
    for (const size of SIZES) {
      showProgress(`Memory limit, ${policy}: values of ${whole(size)} B`);
      const value = 'v'.repeat(size);
      const count = Math.ceil((20 * MAX_MEMORY) / SIZES.length / (size + 16) / WRITERS);
      const write = async () => {
        if (size <= 1000) return api.fill('bench', count, () => ({ key: keyOf(serial++), value }));
        for (let i = 0; i < count; i++) await api.send('PUT', `/caches/bench/${keyOf(serial++)}?admit=always`, value);
      };
      await Promise.all(Array.from({ length: WRITERS }, write));
      const { bytes, payloadBytes } = await api.json<{ bytes: number; payloadBytes: number }>('GET', '/caches/bench');
      shares.push({ size, bytes: bytes / MAX_MEMORY, payload: payloadBytes / MAX_MEMORY });
    }
    const peak = server.process.residentBytes('peak');
    await server.process.stop('SIGKILL');
    const allowed = idle + 1.25 * MAX_MEMORY + 64 * 2 ** 20;
    const least = (figure: 'bytes' | 'payload', from = 0) =>
      Math.min(...shares.filter(({ size }) => size >= from).map((share) => share[figure]));
    const percents = [least('bytes'), least('payload', 1000), least('payload')].map(
      (share) => `${whole(share * 100)}%`,
    );
    rows.push([policy, mebibytes(peak), mebibytes(allowed), ...percents]);
    run.verdicts.push({ work: 'Peak memory against the allowance', policy, ratio: peak / allowed, atMost: 1 });
    run.verdicts.push({ work: 'Live entries against maxMemory', policy, ratio: least('bytes'), atLeast: 0.7 });
    run.verdicts.push({
      work: 'Keys and values alone against maxMemory',
      policy,
      ratio: least('payload'),
      atLeast: 0.7,
    });
  }
  const head = ['policy', 'peak MiB', 'allowed MiB', 'entries, at worst', 'keys and values, from 1 kB', 'at 50 B'];
  printTable('5 GiB written into a maxMemory of 256 MiB', head, rows);
}
