import { type Answer, type Call, Connection, errorIn, escapeText, jsonIn } from './connection.js';
import { LarderError } from './errors.js';
import type {
  BatchItem,
  BatchResult,
  ClientOptions,
  Entry,
  GetOrSetOptions,
  Invalidation,
  SetOptions,
  SetResult,
  Value,
} from './types.js';

const BYTES_TYPE = 'application/octet-stream';

/** One cache on one server, or behind one proxy. A cache that does not exist yet reads as an empty one. */
export class LarderClient {
  private readonly connection: Connection;
  private readonly ns: string;

  constructor(options: ClientOptions) {
    if (!options?.cache)
      throw new LarderError('invalid_cache_name', 'Name the cache: new LarderClient({ url, cache }).');
    this.connection = new Connection(options);
    this.ns = options.cache;
  }

  /** Undefined on a miss. */
  async get(key: string, { peek }: { peek?: boolean } = {}): Promise<Entry | undefined> {
    const answer = await this.onEntry(key, { method: 'GET', query: { peek } });
    return isMiss(answer) ? undefined : entryIn(answer);
  }

  async has(key: string): Promise<boolean> {
    const answer = await this.onEntry(key, { method: 'HEAD' });
    // The answer to a HEAD has no body, so a GET fetches the problem.
    return answer.status === 200 || (answer.status !== 404 && (await this.get(key, { peek: true })) !== undefined);
  }

  set(key: string, value: Value, options: SetOptions = {}): Promise<SetResult> {
    return this.put(key, value, options);
  }

  /** Says whether there was such an entry. */
  async delete(key: string, { ifMatch }: { ifMatch?: string } = {}): Promise<boolean> {
    const answer = await this.onEntry(key, { method: 'DELETE', headers: { 'if-match': ifMatch } });
    if (answer.status !== 204) throw errorIn(answer);
    return answer.headers['larder-removed'] === 'true';
  }

  async batch(items: BatchItem[]): Promise<BatchResult[]> {
    const body = JSON.stringify(items.map((item) => (item.op === 'put' ? encodePut(item) : item)));
    const answer = await this.connection.send({ method: 'POST', path: '/batch', query: { ns: this.ns }, body });
    return jsonIn<(Omit<BatchResult, 'value'> & { value?: string; base64?: string })[]>(answer).map(
      ({ value, base64, ...rest }) => {
        if (base64 !== undefined) return { ...rest, value: Buffer.from(base64, 'base64') };
        return value === undefined ? rest : { ...rest, value: Buffer.from(value) };
      },
    );
  }

  /** Resolves to the number of entries removed. */
  async invalidate(which: Invalidation): Promise<number> {
    const answer = await this.connection.send({
      method: 'POST',
      path: '/invalidate',
      query: { ...which, ns: this.ns },
    });
    return isMiss(answer) ? 0 : jsonIn<{ removed: number }>(answer).removed;
  }

  /** On a miss, one caller of all, in any process, runs `compute`. The others wait and get its value. */
  async getOrSet(key: string, compute: () => Value | Promise<Value>, options: GetOrSetOptions = {}): Promise<Entry> {
    const { leaseMs = 10_000, waitMs = 3 * leaseMs, ...setOptions } = options;
    const answer = await this.onEntry(key, { method: 'GET', query: { lease: leaseMs / 1000 }, extraMs: waitMs });
    const lease = answer.headers['larder-lease'];
    if (lease === undefined) return entryIn(answer);
    try {
      const value = Buffer.from(await compute());
      const result = await this.put(key, value, setOptions, lease).catch((error) => {
        // Overtaken or too late: the value is still this caller's answer.
        if (error.code !== 'lease_lost') throw error;
      });
      const { contentType = BYTES_TYPE, contentEncoding } = setOptions;
      return { value, contentType, contentEncoding, etag: result?.stored ? result.etag : undefined };
    } catch (error) {
      // If this fails too, the lease lapses by itself.
      await this.onEntry(key, { method: 'DELETE', query: { lease } }).catch(() => {});
      throw error;
    }
  }

  /** Closes the connections. A program exits without it too. */
  close(): Promise<void> {
    return this.connection.close();
  }

  private onEntry(key: string, call: Omit<Call, 'path'>): Promise<Answer> {
    return this.connection.send({ ...call, path: `/caches/${escapeText(this.ns)}/${escapeText(key)}` });
  }

  private async put(key: string, body: Value, options: SetOptions, lease?: string): Promise<SetResult> {
    const { ttl, expiry, priority, admit, tags } = options;
    if (typeof body !== 'string' && !(body instanceof Uint8Array))
      throw new TypeError('A value must be a string, a Buffer or a Uint8Array.');
    if (tags?.some((tag) => tag.includes(',')))
      throw new LarderError('invalid_parameter', 'A tag cannot hold a comma.');
    const answer = await this.onEntry(key, {
      method: 'PUT',
      query: {
        ttl,
        expiry: expiry instanceof Date ? expiry.toISOString() : expiry,
        priority,
        admit,
        tags: tags?.join(','),
        lease,
      },
      headers: {
        'content-type': options.contentType,
        'content-encoding': options.contentEncoding,
        'if-match': options.ifMatch,
        'if-none-match': options.ifNoneMatch,
      },
      body,
    });
    const { status, headers } = answer;
    if (status === 202) return { stored: false, reason: headers['larder-not-stored'] as 'admission' | 'expired' };
    if (status !== 201 && status !== 204) throw errorIn(answer);
    return { stored: true, replaced: status === 204, etag: headers.etag as string };
  }
}

function isMiss(answer: Answer): boolean {
  return answer.status === 404 && /"code":"(key|cache)_not_found"/.test(answer.body.toString());
}

function entryIn(answer: Answer): Entry {
  if (answer.status !== 200) throw errorIn(answer);
  const {
    'content-type': contentType = BYTES_TYPE,
    'content-encoding': contentEncoding,
    etag,
    'larder-ttl': ttl,
  } = answer.headers;
  return { value: answer.body, contentType, contentEncoding, etag, ttl: ttl === undefined ? undefined : Number(ttl) };
}

function encodePut({ value, ...rest }: BatchItem & { op: 'put' }): object {
  return typeof value === 'string' ? { ...rest, value } : { ...rest, base64: Buffer.from(value).toString('base64') };
}
