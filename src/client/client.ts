import { Batcher } from './batcher.js';
import type { Answer, HttpRequest } from './connection.js';
import { Connection } from './connection.js';
import { LarderError } from './errors.js';
import { SingleFlight } from './single-flight.js';
import type {
  BatchItem,
  BatchResult,
  ClientOptions,
  Entry,
  GetOptions,
  GetOrSetOptions,
  IncrementOptions,
  Invalidation,
  KeyPage,
  KeyQuery,
  SetOptions,
  SetResult,
  TouchOptions,
  Value,
} from './types.js';
import type { ItemResult, Outcome } from './wire.js';
import {
  entryIn,
  errorIn,
  isMiss,
  jsonIn,
  outcomeOfAnswer,
  outcomeOfItem,
  queryOf,
  textsOf,
  valueFields,
} from './wire.js';

const entryOrMiss = (outcome: Outcome) => (isMiss(outcome) ? undefined : entryIn(outcome));

/**
 * One cache on one server, or behind one proxy. A cache that does not exist yet reads as an empty one. Calls made in
 * one turn of the event loop travel together, and those on one key take effect in the order made.
 */
export class LarderClient {
  private readonly connection: Connection;
  private readonly batcher: Batcher;
  private readonly singleFlight: SingleFlight;
  private readonly ns: string;

  constructor(options: ClientOptions) {
    if (!options?.cache)
      throw new LarderError('invalid_cache_name', 'Name the cache: new LarderClient({ url, cache }).');
    this.connection = new Connection(options);
    this.ns = options.cache;
    this.batcher = new Batcher(this.connection, this.ns);
    this.singleFlight = new SingleFlight({
      batcher: this.batcher,
      get: (key) => this.get(key),
      put: (...write) => this.put(...write),
    });
  }

  /** Undefined on a miss. */
  get(key: string, options?: GetOptions): Promise<Entry | undefined> {
    return this.batcher.run(
      { op: 'get', key, options: options && textsOf({ peek: options.peek, ifTag: options.ifTag }) },
      entryOrMiss,
    );
  }

  async has(key: string, { ifTag }: Pick<GetOptions, 'ifTag'> = {}): Promise<boolean> {
    const status = await this.batcher.run(
      { op: 'head', key, options: textsOf({ ifTag }) },
      (outcome) => outcome.status,
    );
    // The answer to a HEAD has no body, so a GET fetches the problem.
    return status === 200 || (status !== 404 && (await this.get(key, { peek: true, ifTag })) !== undefined);
  }

  set(key: string, value: Value, options?: SetOptions): Promise<SetResult> {
    try {
      return this.put(key, value, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Adds to a counter in one step, and gives the new count. A new one starts from 0, and only it takes the options. */
  async increment(key: string, by = 1, options: IncrementOptions = {}): Promise<number> {
    const { ttl, expiry, priority, ifMatch } = options;
    const texts = textsOf({ by, ttl, expiry, priority, tags: joined(options.tags), ifMatch });
    return this.batcher.run({ op: 'increment', key, options: texts }, (outcome) => Number(`${entryIn(outcome).value}`));
  }

  /** Sets a new deadline, and keeps the value and its ETag. False on a miss. */
  async touch(key: string, { ttl, expiry, ifMatch }: TouchOptions): Promise<boolean> {
    return this.batcher.run({ op: 'touch', key, options: textsOf({ ttl, expiry, ifMatch }) }, (outcome) => {
      if (outcome.status !== 204 && !isMiss(outcome)) throw errorIn(outcome);
      return outcome.status === 204;
    });
  }

  /** Says whether there was such an entry. */
  delete(key: string, { ifMatch, ifTag }: { ifMatch?: string; ifTag?: string } = {}): Promise<boolean> {
    return this.batcher.run({ op: 'delete', key, options: textsOf({ ifMatch, ifTag }) }, (outcome) => {
      if (outcome.status !== 204) throw errorIn(outcome);
      return outcome.removed === true;
    });
  }

  /** Runs the items with nothing between them. One that is wrong refuses them all. */
  async batch(items: BatchItem[]): Promise<BatchResult[]> {
    const body = JSON.stringify(items.map((item) => (item.op === 'put' ? encodePut(item) : item)));
    const isRepeatable = items.every(({ op }) => op === 'get' || op === 'head');
    const answer = await this.onCache({ method: 'POST', path: '/batch', body, isRepeatable }, {});
    return jsonIn<ItemResult[]>(answer).map(outcomeOfItem);
  }

  /** One page of keys. Pass its `cursor` for the next, until that is null. */
  async keys(query: KeyQuery = {}): Promise<KeyPage> {
    const answer = await this.onCache({ method: 'GET', path: '/keys', isRepeatable: true }, { ...query });
    return isMiss(outcomeOfAnswer(answer)) ? { keys: [], cursor: null } : jsonIn(answer);
  }

  /** Resolves to the number of entries removed. */
  async invalidate(which: Invalidation): Promise<number> {
    const answer = await this.onCache({ method: 'POST', path: '/invalidate', isRepeatable: true }, which);
    return isMiss(outcomeOfAnswer(answer)) ? 0 : jsonIn<{ removed: number }>(answer).removed;
  }

  /** On a miss, one caller of all, in any process, runs `compute`. The others wait and get its value. */
  getOrSet(key: string, compute: () => Value | Promise<Value>, options: GetOrSetOptions = {}): Promise<Entry> {
    return this.singleFlight.getOrSet(key, compute, options);
  }

  /** Lets the calls under way finish, and closes the connections. A program exits without it too. */
  async close(): Promise<void> {
    await this.batcher.idle();
    await this.connection.close();
  }

  private async onCache(request: HttpRequest, query: Parameters<typeof queryOf>[0]): Promise<Answer> {
    const path = request.path + queryOf({ ...query, ns: this.ns });
    return this.batcher.afterWrites(() =>
      this.connection.send({ ...request, path, isSlow: !this.connection.hasQuickToSpare }),
    );
  }

  private put(key: string, value: Value, options?: SetOptions, lease?: string): Promise<SetResult> {
    if (typeof value !== 'string' && !(value instanceof Uint8Array))
      throw new TypeError('A value must be a string, a Buffer or a Uint8Array.');
    if (options === undefined) return this.batcher.run({ op: 'put', key, value }, setResultIn);
    const { ttl, expiry, priority, admit, contentType, contentEncoding, ifMatch, ifNoneMatch } = options;
    const tags = joined(options.tags);
    const texts = textsOf({
      ttl,
      expiry,
      priority,
      admit,
      tags,
      contentType,
      contentEncoding,
      ifMatch,
      ifNoneMatch,
      lease,
    });
    return this.batcher.run({ op: 'put', key, value, options: texts }, setResultIn);
  }
}

function joined(tags: string[] | undefined): string | undefined {
  if (tags?.some((tag) => tag.includes(','))) throw new LarderError('invalid_parameter', 'A tag cannot hold a comma.');
  return tags?.join(',');
}

function setResultIn(outcome: Outcome): SetResult {
  const { status, notStored, etag } = outcome;
  if (notStored !== undefined) return { stored: false, reason: notStored };
  if (status !== 201 && status !== 204) throw errorIn(outcome);
  return { stored: true, replaced: status === 204, etag: etag as string };
}

function encodePut({ value, ...rest }: BatchItem & { op: 'put' }): object {
  return { ...rest, ...(typeof value === 'string' ? { value } : valueFields(value)) };
}
