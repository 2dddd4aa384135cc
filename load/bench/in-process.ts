import { Started } from '../support/processes.js';
import { printTable, whole } from '../support/script.js';
import { scriptCommand } from '../support/servers.js';
import { alternate, judge, type Run, SERVER_CORE } from './run.js';

const PEER = 'lru-cache';

function measure<Figure extends string>(
  run: Run,
  task: string,
  capacity: number,
  rounds: number,
): Promise<Record<string, Record<Figure, number>>> {
  return alternate<Figure>(
    `In process, ${task} at ${whole(capacity)}`,
    [PEER, ...run.policies],
    Math.min(rounds, run.rounds),
    async (name) =>
      JSON.parse(
        await new Started(scriptCommand('bench/in-process-worker.ts', task, name, capacity), SERVER_CORE).result(),
      ),
  );
}

export async function benchInProcess(run: Run): Promise<void> {
  for (const capacity of [1_000_000, 100_000]) {
    const results = await measure<'writeNs' | 'readNs' | 'hitRatio'>(run, 'throughput', capacity, 3);
    const total = (name: string) => results[name].writeNs + results[name].readNs;
    const rows = Object.entries(results).map(([name, { writeNs, readNs, hitRatio }]) => [
      name,
      whole(writeNs),
      whole(readNs),
      `${whole(hitRatio * 100)}%`,
      (total(PEER) / total(name)).toFixed(2),
    ]);
    printTable(
      `In process: 1 M writes into ${whole(capacity)} entries, then 1 M reads`,
      ['cache', 'write ns', 'read ns', 'hits', 'speed ratio'],
      rows,
    );
    const work = `In process at ${whole(capacity)} against lru-cache`;
    judge(run, work, { atLeast: 1 }, (policy) => total(PEER) / total(policy));
  }
}

export async function benchGrowth(run: Run): Promise<void> {
  const sizes = [100_000, 1_000_000, 5_000_000];
  const results: Record<string, { operationNs: number }>[] = [];
  for (const capacity of sizes) results.push(await measure<'operationNs'>(run, 'growth', capacity, 3));
  const growthOf = (name: string) => results[2][name].operationNs / results[0][name].operationNs;
  const rows = [PEER, ...run.policies].map((name) => [
    name,
    ...results.map((result) => whole(result[name].operationNs)),
    growthOf(name).toFixed(2),
  ]);
  printTable('Nanoseconds an operation, as the cache grows', ['cache', ...sizes.map(whole), 'growth'], rows);
  judge(run, 'Growth of cost against lru-cache', { atMost: 1 }, (policy) => growthOf(policy) / growthOf(PEER));
}

export async function benchStalls(run: Run): Promise<void> {
  const results = await measure<'churnMs' | 'expiryMs'>(run, 'stalls', 5_000_000, 1);
  const longest = (name: string) => Math.max(results[name].churnMs, results[name].expiryMs);
  const rows = Object.entries(results).map(([name, { churnMs, expiryMs }]) => [name, whole(churnMs), whole(expiryMs)]);
  printTable('Longest event-loop stall at 5 M entries', ['cache', 'churn ms', 'mass expiry ms'], rows);
  judge(run, 'Longest stall against lru-cache', { atMost: 0.1 }, (policy) => longest(policy) / longest(PEER));
}
