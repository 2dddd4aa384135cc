import { parseArgs } from 'node:util';
import { createCache } from '../src/index.js';
import { showProgress } from '../src/support/progress.js';
import { Random } from '../src/support/random.js';
import { printTable, runScript } from './support/script.js';
import { KINDS, type Kind, MIXES, type Mix, play } from './support/workloads.js';

// This script compares `auto` with LRU on application workloads, and searches for the mix on which it is furthest behind.

const SHOWN = 6;

function compare(mix: Mix, seed: number): { kind: Kind; auto: number; lru: number }[] {
  const [auto, lru] = [play(createCache, 'auto', mix, seed), play(createCache, 'priority-expiry', mix, seed)];
  return KINDS.filter((kind) => kind in auto && kind in lru).map((kind) => ({
    kind,
    auto: auto[kind] ?? 0,
    lru: lru[kind] ?? 0,
  }));
}

function randomMix(random: Random, entries: number): Mix {
  const pick = <Option>(...options: Option[]) => options[random.below(options.length)];
  const byBytes = pick(false, true);
  const mix = {
    pages: pick(0, 0.3, 1, 1),
    scan: pick(0, 0, 0.1, 1),
    loop: pick(0, 0, 0, 1),
    flood: pick(0, 0, 0.1, 1),
    [pick('counters', 'tokens', 'sessions', 'jobs')]: pick(0.02, 0.1, 0.5),
    delay: pick(0.1, 0.5, 1, 2),
    missesFirst: pick(false, false, true),
    bareKeys: pick(false, false, true),
    byBytes,
    largeBy: byBytes ? pick(1, 10) : 0,
  };
  return { entries, ...Object.fromEntries(Object.entries(mix).filter(([, value]) => value)) };
}

runScript(async () => {
  const text = (fallback: string) => ({ type: 'string', default: fallback }) as const;
  const { values } = parseArgs({ options: { entries: text('2000'), seed: text('1'), search: text('0') } });
  const [entries, seed, tries] = [values.entries, values.seed, values.search].map(Number);
  if (!(entries >= 100 && seed >= 0 && tries >= 0))
    throw new Error('Usage: npm run workloads -- [--entries 2000] [--seed 1] [--search MIXES]');
  const random = new Random(seed);
  const mixes: [string, Mix][] =
    tries === 0
      ? Object.entries(MIXES).map(([name, mix]) => [name, { entries, ...mix }])
      : Array.from({ length: tries }, () => randomMix(random, entries)).map((mix) => [JSON.stringify(mix), mix]);
  const results = mixes.flatMap(([name, mix], i) => {
    showProgress(`mix ${i + 1} of ${mixes.length}`);
    return compare(mix, seed).map((result) => ({ name, ...result }));
  });
  const behind = results.filter(({ auto, lru }) => auto > lru + 2).length;
  if (tries > 0) results.sort((a, b) => b.auto - b.lru - (a.auto - a.lru));
  const rows = results.map(({ name, kind, auto, lru }) => [name, kind, auto.toFixed(1), lru.toFixed(1)]);
  printTable(
    `Reads that found nothing, in percent. In ${behind} of ${rows.length}, auto is over 2 points behind`,
    ['workload', 'keys', 'auto', 'LRU'],
    tries > 0 ? rows.slice(0, SHOWN) : rows,
  );
});
