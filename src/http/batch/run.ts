import type { Cache } from '../../caches/cache.js';
import { checkIfMatch, matchesWeakly } from '../../caches/conditions.js';
import type { Entry } from '../../caches/entry.js';
import { entryAt } from '../../caches/entry.js';
import { COUNTER_TYPE } from '../../caches/increment.js';
import { STATUS_BY_OUTCOME, wasStored } from '../../caches/writes.js';
import type { Loaded } from '../../origin/read-through.js';
import { NONE } from '../../store/memory.js';
import { retain } from '../../store/storage.js';
import { Problem } from '../../support/problem.js';
import type { Eventually } from '../../support/streams.js';
import { after } from '../../support/streams.js';
import { byteJson, byteTextOf } from '../routing/json-entries.js';
import type { Services } from '../routing/services.js';
import { UNCOUNTED_BYTES } from '../transport/inflight.js';
import type { BatchItem } from './items.js';
import { isWrite } from './items.js';
import type { ResponseBudget } from './response-budget.js';
import {
  COMMA,
  DEFERRED,
  hitResult,
  MISS,
  MISSED,
  out,
  problemResult,
  validatorFields,
  validatorsAt,
  writeHit,
} from './results.js';

/** In an independent batch a longer value is deferred: JSON would cost more than a request of its own. */
const MAX_INDEPENDENT_VALUE = 32 * 1024;

/**
 * Runs the items in order, with nothing between them, and gives the answer, good until the next batch. Only a value
 * from an origin or a file is answered later.
 */
export function runBatch(
  services: Services,
  ns: string,
  items: BatchItem[],
  budget: ResponseBudget,
): Uint8Array | Promise<string> {
  const { registry } = services;
  // A read ahead of the write that creates the cache is a plain miss.
  const mayCreate =
    registry.findOrPending(ns) === undefined && items.some(({ op }) => op === 'put' || op === 'increment');
  const parts: (string | Promise<string>)[] = [];
  const runner = new Runner(services, ns, budget);
  writeResults(items, (item) => {
    if (mayCreate && !isWrite(item.op) && runner.cache === undefined) return out.literal(MISSED);
    const loading = runner.run(item);
    if (loading !== undefined) parts.push(out.take(), loading);
  });
  return parts.length === 0 ? out.takeBytes() : Promise.all([...parts, out.take()]).then((texts) => texts.join(''));
}

/** Runs what can be answered at once and in little room. The rest is deferred, with all that follows on its key. */
export function runIndependent(
  services: Services,
  ns: string,
  items: (BatchItem | { key: unknown })[],
  budget: ResponseBudget,
): Uint8Array {
  const { inflight } = services.transport;
  const capacity = Math.min(
    services.config.maxBatchBytes / 8,
    inflight.hasCapacity(inflight.smallBytes) ? inflight.smallBytes : UNCOUNTED_BYTES,
  );
  const deferred = new Set<unknown>();
  const runner = new Runner(
    services,
    ns,
    budget,
    (length) => length <= MAX_INDEPENDENT_VALUE && out.length + length <= capacity,
  );
  writeResults(items, (item) => {
    if ('op' in item && (deferred.size === 0 || !deferred.has(item.key)) && runner.isQuick(item))
      return void runner.run(item);
    deferred.add(item.key);
    out.text(DEFERRED);
  });
  return out.takeBytes();
}

function writeResults<Item>(items: Item[], write: (item: Item) => void): void {
  out.length = 0;
  out.text('[');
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
  out.text(']');
}

/** Translates items into the operations on one cache's entries. */
class Runner {
  cache: Cache | undefined;
  private reading: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly services: Services,
    private readonly ns: string,
    private readonly budget: ResponseBudget,
    private readonly fits: (length: number) => boolean = () => true,
  ) {
    this.cache = services.registry.find(ns);
  }

  isQuick({ op, key, options }: BatchItem): boolean {
    if (op !== 'get') return true;
    const slot = this.cache?.peek(key) ?? NONE;
    if (slot !== NONE) return this.fits((this.cache as Cache).store.valueLengthOf(slot));
    return !options.onlyHit && (options.peek === true || this.cache?.settings.origin === undefined);
  }

  /** Writes the result, or returns it if it has to be loaded. */
  run(item: BatchItem): Promise<string> | undefined {
    const { registry } = this.services;
    if (!isWrite(item.op)) return this.read(this.cache ?? registry.require(this.ns), item);
    out.text(this.write(item));
    this.cache ??= registry.find(this.ns);
    return undefined;
  }

  private write({ op, key, value, options, staged }: BatchItem): string {
    if (staged instanceof Problem) throw staged;
    const { ns } = this;
    const { registry } = this.services;
    if (op === 'delete') return `{"status":204,"removed":${registry.deleteEntry(ns, key, options)}}`;
    if (op === 'touch') return registry.touchEntry(ns, key, options) ? '{"status":204}' : MISS;
    if (op === 'increment') {
      const counted = registry.incrementEntry(ns, key, options.by ?? 1, options, staged);
      return hitResult(`${counted.count}`, { contentType: COUNTER_TYPE }, validatorFields(counted));
    }
    const outcome = registry.putEntry(ns, key, staged ?? (value as Buffer), options);
    const { versions } = registry.require(ns);
    const note = wasStored(outcome)
      ? validatorFields({ etag: versions.etagOf(versions.last) })
      : `,"notStored":"${outcome}"`;
    return `{"status":${STATUS_BY_OUTCOME[outcome]}${note}}`;
  }

  private read(cache: Cache, item: BatchItem): Promise<string> | undefined {
    const { readThrough } = this.services;
    const { op, key, options } = item;
    if (cache.lacksTag(key, options.ifTag)) return void out.literal(MISSED);
    const peeks = op === 'head' || options.peek === true;
    const loads = cache.settings.origin !== undefined && !peeks;
    let slot: number;
    if (peeks) slot = cache.peek(key);
    else slot = loads ? readThrough.read(cache, key) : cache.read(key);
    if (slot === NONE && loads)
      return readThrough.load(cache, key, (loaded) => loadedResult(loaded, item, this.budget)).catch(problemResult);
    if (slot === NONE) out.literal(MISSED);
    else if ((options.ifMatch ?? options.ifNoneMatch) && isUnchanged(item, cache.etagOf(slot)))
      out.text(`{"status":304${validatorsAt(cache, slot)}}`);
    else if (op === 'head') out.text(`{"status":200${validatorsAt(cache, slot)}}`);
    else if (cache.disk === undefined) writeHit(cache, slot, this.budget);
    else return this.readFile(entryAt(cache, slot), item);
    return undefined;
  }

  /** The file is held from now, whatever later items do to its key, and read once those before it are. */
  private readFile(entry: Entry, item: BatchItem): Promise<string> {
    const release = retain(entry.value);
    const read = async () => loadedResult({ entry, headers: [] }, item, this.budget);
    const result = this.reading.then(read).catch(problemResult).finally(release);
    this.reading = result.catch(() => {});
    return result;
  }
}

function loadedResult({ entry, headers }: Loaded, item: BatchItem, budget: ResponseBudget): Eventually<string> {
  if (entry === undefined) return MISS;
  if (isUnchanged(item, entry.etag ?? '')) return `{"status":304${validatorFields(entry)}}`;
  budget.check(entry.value.length);
  const marked = headers.indexOf('Cache-Control');
  const cacheControl = marked < 0 ? '' : `,"cacheControl":${byteJson(headers[marked + 1])}`;
  return after(budget.reserve(entry.value.length), () =>
    after(byteTextOf(entry.value), (text) =>
      text === undefined
        ? MISS
        : budget.charge(hitResult(text, entry.attributes, validatorFields(entry) + cacheControl)),
    ),
  );
}

function isUnchanged({ options }: BatchItem, etag: string): boolean {
  checkIfMatch(options.ifMatch, etag);
  return matchesWeakly(options.ifNoneMatch, etag);
}
