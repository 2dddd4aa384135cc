import type { createCache as CreateCache } from '../../src/index.js';
import { Random } from '../../src/support/random.js';

/** One application's use of a cache. Each rate is the chance that a step of the application does that kind of work. */
export interface Mix {
  entries: number;
  /** Whether the cache is limited by bytes, to about this many entries. */
  byBytes?: boolean;
  /** How many times larger than a page a session, a token or a job is. */
  largeBy?: number;
  pages?: number;
  scan?: number;
  loop?: number;
  /** Writes that nobody reads. */
  flood?: number;
  counters?: number;
  tokens?: number;
  sessions?: number;
  jobs?: number;
  /** Whether a session is looked up, and missed, before it is first written. */
  missesFirst?: boolean;
  /** Whether keys have no prefix that tells their kinds apart. */
  bareKeys?: boolean;
  /** How long until a token, a session or a job is read, in steps for each entry. */
  delay?: number;
  /** Whether all the popular pages change when the measurement starts. */
  shifts?: boolean;
}

export const KINDS = ['pages', 'loop', 'counters', 'tokens', 'sessions', 'jobs'] as const;
export type Kind = (typeof KINDS)[number];

const PAGE_BYTES = 1000;
const WARM_UP = 20;
const MEASURED = 10;
const READS_PER_SESSION = 4;
const MIN_READS = 200;

export const MIXES: Record<string, Omit<Mix, 'entries'>> = {
  'Rate limits beside pages': { pages: 1, counters: 0.5 },
  'Tokens beside pages': { pages: 1, tokens: 0.02 },
  'Large tokens beside pages, by bytes': { pages: 1, tokens: 0.02, byBytes: true, largeBy: 20 },
  'Sessions beside pages and a scan': { pages: 1, scan: 0.2, sessions: 0.03 },
  'Sessions that are missed first': { pages: 1, sessions: 0.03, missesFirst: true },
  'Sessions beside unread writes': { pages: 0.5, flood: 0.5, sessions: 0.03 },
  'Jobs beside pages and a scan': { pages: 1, scan: 0.2, jobs: 0.1 },
  'A loop beside unread writes': { loop: 1, flood: 0.5 },
  'Pages whose popular keys change': { pages: 1, shifts: true },
};

/** Plays a mix, and returns for each kind of key the percentage of its reads that found nothing. */
export function play(
  createCache: typeof CreateCache,
  policy: 'auto' | 'priority-expiry',
  mix: Mix,
  seed: number,
): Partial<Record<Kind, number>> {
  const { entries, delay = 0.5 } = mix;
  const random = new Random(seed);
  const chance = () => (random.int32() >>> 0) / 2 ** 32;
  const popular = (count: number) => Math.floor((1 + chance() * (count ** 0.1 - 1)) ** 10);
  const limit = mix.byBytes ? { maxBytes: entries * PAGE_BYTES, maxEntries: entries * 10 } : { maxEntries: entries };
  const cache = createCache({ policy, seed, ...limit });
  const page = Buffer.alloc(mix.byBytes ? PAGE_BYTES : 1);
  const large = Buffer.alloc(page.length * (mix.largeBy ?? 1));
  const counts = new Map<Kind, { reads: number; lost: number }>();
  const due = new Map<number, (() => void)[]>();
  const windowEnds = new Map<number, number>();
  let step = 0;

  const keyOf = (kind: string, id: number | string) => (mix.bareKeys ? `${id}${kind}` : `${kind}/${id}`);
  const count = (kind: Kind, isHit: boolean) => {
    const tally = counts.get(kind) ?? { reads: 0, lost: 0 };
    if (step >= WARM_UP * entries) counts.set(kind, { reads: tally.reads + 1, lost: tally.lost + Number(!isHit) });
    return isHit;
  };
  const read = (kind: Kind, key: string) => count(kind, cache.get(key) !== undefined);
  const later = (share: number, work: () => void) => {
    const at = step + 1 + Math.floor(share * delay * entries);
    due.set(at, [...(due.get(at) ?? []), work]);
  };
  const readThrough = (kind: Kind, id: number | string) =>
    read(kind, keyOf(kind, id)) || cache.set(keyOf(kind, id), page);
  const works: Record<Kind | 'scan' | 'flood', () => unknown> = {
    pages: () =>
      readThrough(
        'pages',
        mix.shifts && step >= WARM_UP * entries ? -1 - random.below(0.8 * entries) : popular(20 * entries),
      ),
    loop: () => readThrough('loop', Math.floor(step * (mix.loop ?? 0)) % Math.floor(1.4 * entries)),
    scan: () => cache.get(keyOf('scan', step)) ?? cache.set(keyOf('scan', step), page),
    flood: () => cache.set(keyOf('log', step), page),
    counters() {
      const id = popular(50 * entries);
      const isNew = (windowEnds.get(id) ?? 0) <= step;
      if (isNew) windowEnds.set(id, step + 2 * entries);
      const total = cache.increment(keyOf('rate', `${id}-${windowEnds.get(id)}`));
      if (!isNew) count('counters', total > 1);
    },
    tokens() {
      const key = keyOf('token', step);
      cache.set(key, large);
      later(chance(), () => read('tokens', key));
    },
    sessions() {
      const key = keyOf('session', step);
      const visit = (left: number) => later(chance(), () => read('sessions', key) && left > 1 && visit(left - 1));
      if (mix.missesFirst) cache.get(key);
      cache.set(key, large);
      visit(READS_PER_SESSION);
    },
    jobs() {
      const key = keyOf('job', step);
      cache.set(key, large);
      later(1, () => read('jobs', key) && cache.delete(key));
    },
  };
  const names = Object.keys(works) as (keyof typeof works)[];
  for (; step < (WARM_UP + (mix.shifts ? MEASURED / 2 : MEASURED)) * entries; step++) {
    for (const name of names) if (chance() < (mix[name] ?? 0)) works[name]();
    for (const work of due.get(step) ?? []) work();
    due.delete(step);
  }
  void cache.close();
  const measured = [...counts].filter(([, { reads }]) => reads >= Math.min(MIN_READS, entries / 10));
  return Object.fromEntries(measured.map(([kind, { reads, lost }]) => [kind, (100 * lost) / reads]));
}
