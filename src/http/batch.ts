import type { Cache } from '../caches/cache.js';
import { checkIfMatch, matchesWeakly } from '../caches/conditions.js';
import { STATUS_BY_OUTCOME, wasStored } from '../caches/writes.js';
import type { Loaded } from '../origin/read-through.js';
import { NONE } from '../store/memory.js';
import { Problem } from '../support/problem.js';
import type { BatchItem } from './batch-items.js';
import { attributeFields, byteJson, byteTextOf, valueField } from './json-entries.js';
import type { Services } from './services.js';

export const MISS = '{"status":404,"code":"key_not_found"}';

export function problemResult(error: unknown): string {
  if (!(error instanceof Problem)) throw error;
  return byteJson({ status: error.status, code: error.code, detail: error.message });
}

/** Keeps the values in one answer under maxBatchBytes. */
export class Allowance {
  private left: number;

  constructor(private readonly limit: number) {
    this.left = limit;
  }

  check(bytes: number): void {
    if (bytes <= this.left) return;
    throw new Problem(
      'response_too_large',
      `This value would take the answer over maxBatchBytes (${this.limit}). Read it alone.`,
    );
  }

  spend(json: string): string {
    this.check(json.length);
    this.left -= json.length;
    return json;
  }
}

/**
 * Runs the items in order, with nothing between them, and gives their results as byte text. Only a miss on a cache
 * with an origin is answered later: its load starts in its turn.
 */
export function runBatch(services: Services, ns: string, items: BatchItem[]): string[] | Promise<string[]> {
  const { registry, config } = services;
  // Created first, so that a get ahead of the first put is a plain miss.
  const cache = items.some((item) => item.op === 'put') ? registry.forWrite(ns) : registry.findOrPending(ns);
  const allowance = new Allowance(config.maxBatchBytes);
  let waits = false;
  const results = items.map((item) => {
    try {
      if (item.op === 'put') return put(cache as Cache, item);
      if (item.op === 'delete') return `{"status":204,"removed":${registry.deleteEntry(ns, item.key, item.options)}}`;
      const result = get(services, cache ?? registry.require(ns), item, allowance);
      waits ||= typeof result !== 'string';
      return result;
    } catch (error) {
      return problemResult(error);
    }
  });
  return waits ? Promise.all(results) : (results as string[]);
}

function put(cache: Cache, { key, value, options }: BatchItem): string {
  const outcome = cache.put(key, value as Buffer, options);
  const note = wasStored(outcome)
    ? `"etag":"\\"${cache.stamps.opaqueTagOf(cache.stamps.last)}\\""`
    : `"notStored":"${outcome}"`;
  return `{"status":${STATUS_BY_OUTCOME[outcome]},${note}}`;
}

function get({ readThrough }: Services, cache: Cache, item: BatchItem, allowance: Allowance): string | Promise<string> {
  const { key, options } = item;
  const loads = cache.settings.origin !== undefined && !options.peek;
  let slot: number;
  if (options.peek) slot = cache.peek(key);
  else slot = loads ? readThrough.read(cache, key) : cache.read(key);
  if (slot === NONE) {
    return loads
      ? readThrough
          .load(cache, key)
          .then((loaded) => loadedResult(loaded, item, allowance))
          .catch(problemResult)
      : MISS;
  }
  const { store } = cache;
  const tag = cache.stamps.opaqueTagOf(store.stampOf(slot));
  const validators = validatorFields(tag, cache.ttlOf(slot));
  if ((options.ifMatch ?? options.ifNoneMatch) && isUnchanged(item, `"${tag}"`)) return `{"status":304${validators}}`;
  allowance.check(store.valueLengthOf(slot));
  return allowance.spend(
    `{"status":200,${valueField(store.textOf(slot, 'latin1'))},${attributeFields(store.attributesOf(slot))}${validators}}`,
  );
}

function loadedResult({ entry }: Pick<Loaded, 'entry'>, item: BatchItem, allowance: Allowance): string {
  if (entry === undefined) return MISS;
  const validators = validatorFields(entry.etag?.slice(1, -1), entry.ttl);
  if (isUnchanged(item, entry.etag ?? '')) return `{"status":304${validators}}`;
  allowance.check(entry.value.length);
  return allowance.spend(
    `{"status":200,${valueField(byteTextOf(entry))},${attributeFields(entry.attributes)}${validators}}`,
  );
}

function isUnchanged({ options }: BatchItem, etag: string): boolean {
  checkIfMatch(options.ifMatch, etag);
  return matchesWeakly(options.ifNoneMatch, etag);
}

function validatorFields(opaqueTag: string | undefined, ttl: number | undefined): string {
  const etag = opaqueTag === undefined ? '' : `,"etag":"\\"${opaqueTag}\\""`;
  return ttl === undefined ? etag : `${etag},"ttl":${Math.max(0, ttl)}`;
}
