import { checkClientOptions, checkKey, checkOptions, checkValue, joinTags, readMs, wrong } from './arguments.js';
import { Batcher } from './batcher.js';
import { isOutage } from './errors.js';
import { Servers } from './servers.js';
import { SingleFlight } from './single-flight.js';
import type { Answer, HttpRequest } from './transport.js';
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
import type { ItemResult, Outcome, Texts } from './wire.js';
import {
  entryIn,
  errorIn,
  isMiss,
  jsonIn,
  outcomeOfAnswer,
  queryOf,
  resultOfItem,
  textsOf,
  valueFields,
} from './wire.js';

const entryOrMiss = (outcome: Outcome) => (isMiss(outcome) ? undefined : entryIn(outcome));

/**
 * One cache, on one server or in a cluster. A cache that does not exist yet reads as an empty one. Calls made in one
 * turn of the event loop travel together, and those on one key take effect in the order in which they were made.
 */
export class LarderClient {
  private readonly servers: Servers;
  private readonly batcher: Batcher;
  private readonly singleFlight: SingleFlight;
  private readonly ns: string;
  private readonly onError?: ClientOptions['onError'];
  private hasWarned = false;
  private closing?: Promise<void>;

  constructor(options: ClientOptions) {
    checkClientOptions(options);
    const timeoutMs = readMs('timeoutMs', options.timeoutMs, 1) ?? 5000;
    this.ns = options.cache.toWellFormed();
    this.onError = options.onError;
    this.servers = new Servers({ ...options, token: options.token?.trim() }, timeoutMs);
    this.batcher = new Batcher(this.servers, this.ns, timeoutMs);
    this.singleFlight = new SingleFlight({
      batcher: this.batcher,
      get: (key) => this.get(key),
      put: (key, value, texts) => this.batcher.run({ op: 'put', key, value, options: texts }, setResultIn),
      tolerate: (error) => this.tolerate(error),
      report: (error) => this.report(error as Error),
    });
  }

  /** Resolves to undefined on a miss. */
  get(key: string, options?: GetOptions): Promise<Entry | undefined> {
    try {
      const texts = options && textsOf({ peek: options.peek, ifTag: options.ifTag });
      return this.read(checkKey(key), texts, entryOrMiss);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  async has(key: string, { ifTag }: Pick<GetOptions, 'ifTag'> = {}): Promise<boolean> {
    const asked = this.batcher.run(
      { op: 'head', key: checkKey(key), options: textsOf({ ifTag }) },
      ({ status }) => status,
    );
    const status = await this.orElse(asked, 404);
    // The answer to a HEAD has no body, so a GET fetches the problem.
    return status === 200 || (status !== 404 && (await this.get(key, { peek: true, ifTag })) !== undefined);
  }

  set(key: string, value: Value, options?: SetOptions): Promise<SetResult> {
    try {
      const texts = options === undefined ? undefined : writeTextsOf(checkOptions(options));
      return this.write(checkKey(key), checkValue(value), texts);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Adds to a counter in one step, and gives the new count. A new counter starts from 0, and only it takes the options. */
  async increment(key: string, by = 1, options?: IncrementOptions): Promise<number> {
    if (typeof by === 'object') throw wrong('by must be a whole number. The options come after it.');
    const { ttl, expiry, priority, tags, ifMatch, ifNoneMatch } = checkOptions<SetOptions>(options);
    const texts = textsOf({ by, ttl, expiry, priority, tags: joinTags(tags), ifMatch, ifNoneMatch });
    return this.batcher.run({ op: 'increment', key: checkKey(key), options: texts }, (outcome) =>
      Number(`${entryIn(outcome).value}`),
    );
  }

  /** Sets a new deadline, and keeps the value and its ETag. Resolves to false on a miss. */
  async touch(key: string, options: TouchOptions): Promise<boolean> {
    const { ttl, expiry, ifMatch, ifNoneMatch } = checkOptions<SetOptions>(options);
    const touched = this.batcher.run(
      { op: 'touch', key: checkKey(key), options: textsOf({ ttl, expiry, ifMatch, ifNoneMatch }) },
      (outcome) => {
        if (outcome.status !== 204 && !isMiss(outcome)) throw errorIn(outcome);
        return outcome.status === 204;
      },
    );
    return this.orElse(touched, false);
  }

  /** Resolves to whether there was such an entry. */
  async delete(key: string, options?: { ifMatch?: string; ifTag?: string }): Promise<boolean> {
    // `keys.map(client.delete)` passes an index, which is harmless here.
    const { ifMatch, ifTag } = checkOptions(typeof options === 'number' ? undefined : options);
    return this.batcher.run({ op: 'delete', key: checkKey(key), options: textsOf({ ifMatch, ifTag }) }, (outcome) => {
      if (outcome.status !== 204) throw errorIn(outcome);
      return outcome.removed === true;
    });
  }

  /** Runs the items with nothing between them. If one is wrong, they are all refused. */
  async batch(items: BatchItem[]): Promise<BatchResult[]> {
    if (!Array.isArray(items)) throw wrong('items must be a list, such as [{ op: "get", key: "a" }].');
    const body = JSON.stringify(items.map((item) => (item?.op === 'put' ? encodePut(item) : item)));
    const isRepeatable = items.every((item) => item?.op === 'get' || item?.op === 'head');
    const answer = await this.onCache({ method: 'POST', path: '/batch', body, isRepeatable }, {});
    return jsonIn<ItemResult[]>(answer).map(resultOfItem);
  }

  /** Gives one page of keys. Pass its `cursor` to get the next page, until that is null. */
  async keys(query: KeyQuery = {}): Promise<KeyPage> {
    if (typeof query !== 'object') throw wrong('The query must be an object, such as { prefix: "user/" }.');
    const answer = await this.onCache({ method: 'GET', path: '/keys', isRepeatable: true }, { ...query });
    return isMiss(outcomeOfAnswer(answer)) ? { keys: [], cursor: null } : jsonIn(answer);
  }

  /** Resolves to the number of entries that were removed. */
  async invalidate(which: Invalidation): Promise<number> {
    if (typeof which !== 'object' || which === null)
      throw wrong('Say what to invalidate: { tag }, { prefix } or { all: true }.');
    const answer = await this.onCache({ method: 'POST', path: '/invalidate', isRepeatable: true }, which);
    return isMiss(outcomeOfAnswer(answer)) ? 0 : jsonIn<{ removed: number }>(answer).removed;
  }

  /** On a miss, one caller in all processes runs `compute`, and the others wait for its value. */
  async getOrSet(key: string, compute: () => Value | Promise<Value>, options?: GetOrSetOptions): Promise<Entry> {
    const checked = checkOptions(options);
    return this.batcher.track(this.singleFlight.getOrSet(checkKey(key), compute, checked, writeTextsOf(checked) ?? {}));
  }

  /** Lets the calls under way finish, and closes the connections. A program also exits without it. */
  close(): Promise<void> {
    // The second wait is for the calls that those under way have made, such as giving up a lease.
    this.closing ??= this.batcher
      .idle()
      .then(() => this.batcher.idle())
      .then(() => this.servers.close());
    return this.closing;
  }

  protected read<Result>(
    key: string,
    options: Texts | undefined,
    read: (outcome: Outcome) => Result,
  ): Promise<Result | undefined> {
    return this.orElse<Result | undefined>(this.batcher.run({ op: 'get', key, options }, read), undefined);
  }

  protected write(key: string, value: Value, options: Texts | undefined): Promise<SetResult> {
    const written = this.batcher.run({ op: 'put', key, value, options }, setResultIn);
    return this.onError === undefined ? written : this.orElse(written, { stored: false, reason: 'unavailable' });
  }

  private onCache(request: HttpRequest, query: Parameters<typeof queryOf>[0]): Promise<Answer> {
    return this.batcher.afterWrites({ ...request, path: request.path + queryOf({ ...query, ns: this.ns }) });
  }

  private orElse<Result>(call: Promise<Result>, fallback: NoInfer<Result>): Promise<Result> {
    if (this.onError === undefined) return call;
    return call.catch((error) => {
      this.tolerate(error);
      return fallback;
    });
  }

  private tolerate(error: unknown): void {
    if (this.onError === undefined || !isOutage(error)) throw error;
    this.report(error as Error);
  }

  /** Without `onError`, only the caller's own mistakes are worth a warning. */
  private report(error: Error): void {
    const { onError } = this;
    if (onError === undefined && !isOutage(error) && !this.hasWarned) {
      this.hasWarned = true;
      console.warn(`larder-cache: getOrSet could not store a value. ${error.message}`);
    }
    // A handler that fails must not fail the call that it was meant to spare.
    (async () => onError?.(error))().catch(() => {});
  }
}

function writeTextsOf(options: SetOptions): Texts | undefined {
  const { ttl, expiry, priority, admit, tags, contentType, contentEncoding, ifMatch, ifNoneMatch } = options;
  return textsOf({
    ttl,
    expiry,
    priority,
    admit,
    tags: joinTags(tags),
    contentType,
    contentEncoding,
    ifMatch,
    ifNoneMatch,
  });
}

function setResultIn(outcome: Outcome): SetResult {
  const { status, notStored, etag } = outcome;
  if (notStored !== undefined) return { stored: false, reason: notStored };
  if (status !== 201 && status !== 204) throw errorIn(outcome);
  return { stored: true, replaced: status === 204, etag: etag as string };
}

function encodePut({ value, ...rest }: BatchItem & { op: 'put' }): object {
  return { ...rest, ...(typeof value === 'string' ? { value } : valueFields(checkValue(value))) };
}
