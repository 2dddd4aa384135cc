import type { Cache } from '../../caches/cache.js';
import { isNotModified } from '../../caches/conditions.js';
import type { Entry } from '../../caches/entry.js';
import { entryAt } from '../../caches/entry.js';
import { use } from '../../caches/operations.js';
import type { Loaded, UnstoredValue } from '../../origin/read-through.js';
import { NEEDS_LOAD } from '../../origin/read-through.js';
import { NONE } from '../../store/memory.js';
import { retain } from '../../store/storage.js';
import { UNCOUNTED_BYTES } from '../../support/inflight.js';
import { Problem } from '../../support/problem.js';
import type { Eventually } from '../../support/streams.js';
import { byteJson, byteTextOf } from '../routing/json-entries.js';
import type { Services } from '../routing/services.js';
import type { BatchItem } from './items.js';
import { isWrite } from './items.js';
import type { ResponseBudget } from './response-budget.js';
import {
  COMMA,
  DEFERRED,
  END_OF_LIST,
  hitResult,
  MISS,
  MISSED,
  OPEN,
  out,
  problemResult,
  validatorFields,
  validatorsAt,
  writeChangeResult,
  writeHit,
} from './results.js';

/** In an independent batch a longer value is deferred, since JSON would cost more than a request of its own. */
const MAX_INDEPENDENT_VALUE = 32 * 1024;

/**
 * Runs prepared items in order, with nothing between them. Values from an origin or a file are filled in later.
 * An answer that is returned at once is valid only until the next batch runs.
 */
export function runItems(
  services: Services,
  ns: string,
  items: BatchItem[],
  budget: ResponseBudget,
): Eventually<Buffer> {
  const runner = new Runner(services, ns, budget);
  // A read that comes before the write that creates the cache is a plain miss.
  const mayCreate = runner.cache === undefined && items.some(({ op }) => op === 'put' || op === 'increment');
  const parts: Eventually<Buffer>[] = [];
  let earlyMisses = 0;
  writeResults(items, (item) => {
    if (mayCreate && !isWrite(item.op) && runner.cache === undefined) {
      if (item.op === 'get' && !item.options.peek) earlyMisses++;
      return out.literal(MISSED);
    }
    const later = runner.run(item);
    if (later !== undefined)
      parts.push(
        Buffer.from(out.takeBytes()),
        later.then((text) => Buffer.from(text, 'latin1')),
      );
  });
  if (runner.cache !== undefined) runner.cache.counters.misses += earlyMisses;
  if (parts.length === 0) return out.takeBytes();
  return Promise.all([...parts, Buffer.from(out.takeBytes())]).then((all) => Buffer.concat(all));
}

/** Runs the items that are quick and small. It defers the others, and every later item on the same key. */
export function runIndependent(
  services: Services,
  ns: string,
  items: (BatchItem | { key: unknown })[],
  budget: ResponseBudget,
): Buffer {
  const { inflight } = services.transport;
  const maxBytes = Math.min(
    services.config.maxBatchBytes / 8,
    inflight.hasCapacity(inflight.smallBytes) ? inflight.smallBytes : UNCOUNTED_BYTES,
  );
  const deferred = new Set<unknown>();
  const runner = new Runner(services, ns, budget);
  const isQuick = ({ op, key, options }: BatchItem) => {
    const { cache } = runner;
    if (op !== 'get' && !options.use) return true;
    const slot = cache?.peek(key) ?? NONE;
    if (cache === undefined || slot === NONE)
      return !options.onlyHit && (options.peek === true || cache?.settings.origin === undefined);
    return cache.storage.lengthOf(slot) <= Math.min(MAX_INDEPENDENT_VALUE, maxBytes - out.length);
  };
  writeResults(items, (item) => {
    if ('op' in item && (deferred.size === 0 || !deferred.has(item.key)) && isQuick(item)) return void runner.run(item);
    deferred.add(item.key);
    out.text(DEFERRED);
  });
  return out.takeBytes();
}

function writeResults<Item>(items: Item[], write: (item: Item) => void): void {
  out.length = 0;
  out.literal(OPEN);
  for (let i = 0; i < items.length; i++) {
    if (i > 0) out.literal(COMMA);
    const start = out.length;
    try {
      write(items[i]);
    } catch (error) {
      out.length = start;
      out.text(problemResult(error));
    }
  }
  out.literal(END_OF_LIST);
}

/** Translates items into operations on one cache, and their results into JSON. */
class Runner {
  cache: Cache | undefined;
  private reading?: Promise<unknown>;

  constructor(
    private readonly services: Services,
    private readonly ns: string,
    private readonly budget: ResponseBudget,
  ) {
    this.cache = services.registry.find(ns);
  }

  /** Writes an item's result, or returns a promise of it if the value has to be loaded or read. */
  run(item: BatchItem): Promise<string> | undefined {
    const { change } = item;
    if (change === undefined) return this.read(this.cache ?? this.services.registry.require(this.ns), item);
    if (change instanceof Problem) throw change;
    const result = change.commit();
    this.cache ??= this.services.registry.find(this.ns);
    writeChangeResult(this.cache, change, result);
    return undefined;
  }

  private read(cache: Cache, item: BatchItem): Promise<string> | undefined {
    const { readThrough } = this.services;
    const { op, key, options } = item;
    const slot = readThrough.read(
      cache,
      key,
      op === 'get' ? options : { ...options, peek: !options.use },
      op !== 'get',
    );
    if (slot === NEEDS_LOAD)
      return readThrough.load(cache, key, options, (loaded) => this.resultOf(loaded, item)).catch(problemResult);
    if (slot === NONE) out.literal(MISSED);
    else if ((options.ifMatch ?? options.ifNoneMatch) && isNotModified(options, cache.etagOf(slot)))
      out.text(`{"status":304${validatorsAt(cache, slot)}}`);
    else if (op === 'head') {
      out.text(`{"status":200${validatorsAt(cache, slot)}}`);
      if (options.use) use(cache, slot);
    } else if (cache.storage.isImmediate) writeHit(cache, slot, cache.store.valueLengthOf(slot), this.budget);
    else return this.readLater(cache, entryAt(cache, slot), item);
    return undefined;
  }

  /** Retains the value now, whatever later items do to its key, and reads it after those before it. */
  private readLater(cache: Cache, entry: Entry, item: BatchItem): Promise<string> {
    const release = retain(entry.value);
    const readValue = async () => {
      const result = await this.resultOf({ entry, headers: [] }, item);
      if (result === MISS && !item.options.peek) cache.counters.recountAsMiss();
      return result;
    };
    const result = (this.reading?.then(readValue) ?? readValue()).catch(problemResult).finally(release);
    this.reading = result.catch(() => {});
    return result;
  }

  private async resultOf({ entry, unstored, headers }: Loaded, { op, options }: BatchItem): Promise<string> {
    const { budget } = this;
    const found: Omit<Entry, 'value'> | undefined = entry ?? unstored;
    if (found === undefined) return MISS;
    if (isNotModified(options, found.etag)) return `{"status":304${validatorFields(found)}}`;
    if (op === 'head') return `{"status":200${validatorFields(found)}}`;
    let length = 0;
    const reserve = (bytes: number) => {
      budget.extend(bytes);
      budget.spend(bytes);
      length += bytes;
    };
    try {
      if (entry !== undefined) reserve(entry.value.length);
      const text = await byteTextOf(entry?.value ?? (await collect(unstored as UnstoredValue, budget, reserve)));
      if (text === undefined) return MISS;
      const marked = headers.indexOf('Cache-Control');
      const cacheControl = marked < 0 ? '' : `,"cacheControl":${byteJson(headers[marked + 1])}`;
      const result = hitResult(text, found.attributes, validatorFields(found) + cacheControl);
      budget.spend(result.length - length);
      length = 0;
      return result;
    } finally {
      budget.spend(-length);
    }
  }
}

async function collect(
  { length = 0, chunks }: UnstoredValue,
  budget: ResponseBudget,
  reserve: (bytes: number) => void,
) {
  const parts: Buffer[] = [];
  budget.check(length);
  for await (const chunk of chunks) {
    reserve(chunk.length);
    parts.push(chunk);
  }
  return Buffer.concat(parts);
}
