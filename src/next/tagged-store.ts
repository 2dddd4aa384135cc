import type { ClientOptions, LarderError } from '../client/index.js';
import { LarderClient } from '../client/index.js';
import { decode, encode } from './encoding.js';
import type { Revalidation, TagRecord } from './tag-record.js';
import { expiresAtOnce, join, recordAfter, stateOf } from './tag-record.js';

export type NextCacheOptions = Partial<ClientOptions>;

const TIMEOUT_MS = 1000;
const RETRY_MS = 1000;
const WARNING_INTERVAL_MS = 60_000;
const MAX_CONFLICTS = 8;
const MAX_PENDING_TAGS = 10_000;
/** A name of this many characters always fits in a key. */
const MAX_NAME_LENGTH = 300;
/** Every entry has this tag. Expiring it stands in for more revalidations than can be remembered. */
const EVERYTHING = 'larder:everything';

export interface Stored {
  /** When the computation of the value began. */
  computedAt: number;
  tags: string[];
  value: unknown;
}

/**
 * Holds values that are revalidated by tag. Each tag has a record in the cache, and an entry whose record has been
 * evicted is a miss, so a full cache never brings a revalidated page back.
 */
export class TaggedStore {
  private readonly client: LarderClient;
  private readonly report: (error: Error) => void;
  /** The revalidations that the server has not confirmed, by tag. */
  private readonly pending = new Map<string, Revalidation>();
  private retry?: ReturnType<typeof setTimeout>;
  private warnedAt = -Infinity;
  /** A build must neither need the server nor put its data in the pages that it renders. */
  private readonly isOff = process.env.NEXT_PHASE === 'phase-production-build';

  constructor({ onError, ...options }: NextCacheOptions) {
    const { LARDER_URL, LARDER_TOKEN: token } = process.env;
    const url = LARDER_URL ? LARDER_URL.split(',') : undefined;
    this.client = new LarderClient({ url, token, cache: 'next', timeoutMs: TIMEOUT_MS, ...options });
    this.report = onError ?? ((error) => this.warn(error));
  }

  /** `softTags` are those that the entry may have been stored without. Any failure is a miss. */
  async get(name: string, softTags: string[] = []): Promise<(Stored & { isStale: boolean }) | undefined> {
    return this.attempt(async () => {
      const entry = await this.client.get(await keyOf(name));
      if (entry === undefined) {
        // The records are made now, so that they are older than the value that is about to be computed.
        await Promise.all(softTags.map((tag) => this.recordOf(tag, true, Date.now() - 1)));
        return undefined;
      }
      const { versions, ...stored } = decode(entry.value) as Stored & { versions: [string, string][] };
      const known = new Map(versions);
      const tags = [...new Set([...known.keys(), ...softTags])];
      if (tags.some((tag) => this.pending.has(tag))) return undefined;
      const records = await Promise.all(tags.map((tag) => this.recordOf(tag, !known.has(tag))));
      let isStale = false;
      for (const [i, record] of records.entries()) {
        if (record === undefined || record.version !== (known.get(tags[i]) ?? record.version)) return undefined;
        const state = stateOf(record, stored.computedAt, Date.now());
        if (state === 'expired') return undefined;
        isStale ||= state === 'stale';
      }
      return { ...stored, isStale };
    });
  }

  /** `ttl` is in seconds. A failure leaves the value unstored. */
  async set(name: string, stored: Stored, ttl?: number, softTags: string[] = []): Promise<void> {
    await this.attempt(async () => {
      const tags = [...new Set([EVERYTHING, ...stored.tags, ...softTags])];
      const versions = await Promise.all(tags.map(async (tag) => [tag, (await this.recordOf(tag, true, 0))?.version]));
      await this.client.set(await keyOf(name), encode({ ...stored, versions }), { ttl, admit: 'always' });
    });
  }

  /** Without `durations` the tags expire now. With them they go stale now, and expire after `expire` seconds. */
  async revalidate(tags: string[], durations?: { expire?: number }): Promise<void> {
    if (this.isOff) return;
    const revalidatedAt = Date.now();
    const expiresAt = revalidatedAt + (durations === undefined ? 0 : (durations.expire ?? Infinity) * 1000);
    const change = { revalidatedAt, expiresAt };
    for (const tag of tags) this.pending.set(tag, join(this.pending.get(tag) ?? change, change));
    if (this.pending.size > MAX_PENDING_TAGS) {
      this.pending.clear();
      this.pending.set(EVERYTHING, { revalidatedAt, expiresAt: revalidatedAt });
    }
    await this.sendPending();
  }

  private async sendPending(): Promise<void> {
    await Promise.all([...this.pending].map(([tag, change]) => this.attempt(() => this.send(tag, change))));
    clearTimeout(this.retry);
    if (this.pending.size === 0) return;
    this.retry = setTimeout(() => this.sendPending(), RETRY_MS);
    this.retry.unref?.();
  }

  /** If another instance changes the record meanwhile, this reads it again. */
  private async send(tag: string, change: Revalidation, conflicts = 0): Promise<void> {
    const key = await keyOf(`tag/${tag}`);
    const entry = await this.client.get(key);
    const record = JSON.stringify(recordAfter(entry && JSON.parse(`${entry.value}`), change, Date.now()));
    const ifMatch = expiresAtOnce(change) ? undefined : entry?.etag;
    try {
      await this.client.set(key, record, { admit: 'always', ttl: 'never', ifMatch });
    } catch (error) {
      if ((error as LarderError).code !== 'precondition_failed' || conflicts === MAX_CONFLICTS) throw error;
      return this.send(tag, change, conflicts + 1);
    }
    if (this.pending.get(tag) === change) this.pending.delete(tag);
  }

  /** A record that is made anew counts as revalidated at `since`, for an evicted one may have been. */
  private async recordOf(tag: string, creates: boolean, since = Date.now()): Promise<TagRecord | undefined> {
    const key = await keyOf(`tag/${tag}`);
    const entry = await this.client.get(key);
    if (entry !== undefined || !creates) return entry && JSON.parse(`${entry.value}`);
    const value = JSON.stringify({ version: crypto.randomUUID(), revalidatedAt: since, expiresAt: since });
    const [, made] = await this.client.batch([
      { op: 'put', key, value, ifNoneMatch: '*', admit: 'always', ttl: 'never' },
      { op: 'get', key },
    ]);
    return made.value && JSON.parse(`${made.value}`);
  }

  private async attempt<Result>(work: () => Promise<Result>): Promise<Result | undefined> {
    try {
      return this.isOff ? undefined : await work();
    } catch (error) {
      this.report(error as Error);
      return undefined;
    }
  }

  private warn({ message }: Error): void {
    if (Date.now() - this.warnedAt < WARNING_INTERVAL_MS) return;
    this.warnedAt = Date.now();
    console.warn(`larder-cache: Next.js is running without its cache. ${message}`);
  }
}

async function keyOf(name: string): Promise<string> {
  if (name.length <= MAX_NAME_LENGTH && name.isWellFormed()) return name;
  const digest = await crypto.subtle.digest('SHA-256', Buffer.from(name, 'utf16le'));
  return `sha256/${Buffer.from(digest).toString('hex')}`;
}
