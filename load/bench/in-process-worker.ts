import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { Random } from '../../src/support/random.js';
import { cacheSettings, keyOf } from '../support/requests.js';

// One measurement, in a process of its own. It prints its figures as JSON.

const { createCache }: typeof import('../../src/index.js') = await import(
  new URL('../../dist/index.js', import.meta.url).href
);
const [task, name, capacityText] = process.argv.slice(2);
const capacity = Number(capacityText);
const TTL_SECONDS = 3600;
const OPERATIONS = 1_000_000;
const random = new Random(1);
let skippedMs = 0;

interface Subject {
  set(key: string, value: Buffer): unknown;
  get(key: string): Buffer | undefined;
  size(): number;
  /** Larder does it by itself. */
  purge?(): unknown;
}

function subject(ttl?: number): Subject {
  if (name === 'lru-cache') {
    const cache = new LRUCache<string, Buffer>({
      max: capacity,
      ttl: ttl && ttl * 1000,
      perf: { now: () => performance.now() + skippedMs },
    });
    // A copy, as Larder makes: the caller's buffer is a socket's.
    return {
      set: (key, value) => cache.set(key, Buffer.from(value)),
      get: (key) => cache.get(key),
      size: () => cache.size,
      purge: () => cache.purgeStale(),
    };
  }
  const cache = createCache(
    { ...cacheSettings(name, capacity), ttl, maxMemory: '8GiB' },
    { now: () => Date.now() + skippedMs },
  );
  const options = name === 'cuckoo' ? ({ admit: 'always' } as const) : undefined;
  return { set: (key, value) => cache.set(key, value, options), get: (key) => cache.get(key), size: () => cache.size };
}

const keyBytes = Buffer.from(keyOf(0));

/** A new string each time, as a server gets from the wire. */
function freshKey(i: number): string {
  for (let at = 15, rest = i; at > 7; at--, rest = (rest / 10) | 0) keyBytes[at] = 48 + (rest % 10);
  return keyBytes.toString('latin1');
}

function timed(count: number, operation: (i: number) => unknown): number {
  const started = performance.now();
  for (let i = 0; i < count; i++) operation(i);
  return ((performance.now() - started) * 1e6) / count;
}

/** Reads one of the last `capacity` keys written. */
function readRecent(cache: Subject, written: number, bytes: number): boolean {
  const value = cache.get(freshKey(written - 1 - random.below(capacity)));
  if (value !== undefined && value.length !== bytes) throw new Error('A read gave a wrong value.');
  return value !== undefined;
}

function throughput(): object {
  const cache = subject();
  const value = Buffer.alloc(200, 'v');
  const writeNs = timed(OPERATIONS, (i) => cache.set(freshKey(i), value));
  let hits = 0;
  const readNs = timed(OPERATIONS, () => readRecent(cache, OPERATIONS, 200) && hits++);
  return { writeNs, readNs, hitRatio: hits / OPERATIONS };
}

function growth(): object {
  const cache = subject();
  const value = Buffer.alloc(100, 'v');
  timed(capacity, (i) => cache.set(freshKey(i), value));
  const pairNs = timed(OPERATIONS, (i) => {
    cache.set(freshKey(capacity + i), value);
    readRecent(cache, capacity + i, 100);
  });
  return { operationNs: pairNs / 2 };
}

/** The longest wait for a turn of the event loop, with requests coming a hundred a turn. */
async function stalls(): Promise<object> {
  const cache = subject(TTL_SECONDS);
  const value = Buffer.alloc(100, 'v');
  let longest = 0;
  const turn = async (work: () => void) => {
    const started = performance.now();
    work();
    await nextTurn();
    longest = Math.max(longest, performance.now() - started);
  };
  for (let written = 0; written < capacity + 2 * OPERATIONS; ) {
    await turn(() =>
      timed(100, () => cache.set(freshKey(written++), value) && written > capacity && readRecent(cache, written, 100)),
    );
  }
  const churnMs = longest;
  longest = 0;
  skippedMs = 2 * TTL_SECONDS * 1000;
  if (cache.purge) await sleep(5);
  for (const giveUpAt = Date.now() + 120_000; cache.size() > 0; await turn(() => cache.purge?.())) {
    if (Date.now() > giveUpAt) throw new Error('Expired entries were not reclaimed.');
  }
  return { churnMs, expiryMs: longest };
}

console.log(JSON.stringify(await { throughput, growth, stalls }[task as 'growth']()));
