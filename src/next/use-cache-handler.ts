import { type NextCacheOptions, TaggedStore } from './tagged-store.js';

const MAX_TTL_SECONDS = 365 * 86_400;

/** `timestamp` is in Unix milliseconds, and the other times are in seconds. */
interface UseCacheEntry {
  value: ReadableStream<Uint8Array>;
  tags: string[];
  stale: number;
  timestamp: number;
  expire: number;
  revalidate: number;
}

export interface UseCacheHandler {
  get(key: string, softTags: string[]): Promise<UseCacheEntry | undefined>;
  set(key: string, entry: Promise<UseCacheEntry>): Promise<void>;
  refreshTags(): Promise<void>;
  getExpiration(tags: string[]): Promise<number>;
  updateTags(tags: string[], durations?: { expire?: number }): Promise<void>;
}

/** Makes the object that `cacheHandlers` in next.config names. It holds the results of `'use cache'`. */
export function createUseCacheHandler(options: NextCacheOptions = {}): UseCacheHandler {
  const store = new TaggedStore(options);
  const writes = new Map<string, Promise<void>>();
  // The keys that Next.js gives name its build already.
  const nameOf = (key: string) => `use-cache/${key}`;

  async function write(key: string, pending: Promise<UseCacheEntry>): Promise<void> {
    const { value, ...entry } = await pending;
    const bytes = Buffer.from(await new Response(value).arrayBuffer());
    if (entry.expire <= 0) return;
    const stored = { computedAt: entry.timestamp, tags: entry.tags, value: { ...entry, bytes } };
    await store.set(nameOf(key), stored, Math.min(entry.expire, MAX_TTL_SECONDS));
  }

  return {
    async get(key, softTags) {
      await writes.get(key);
      const found = await store.get(nameOf(key), softTags);
      if (found === undefined) return undefined;
      const { bytes, ...entry } = found.value as Omit<UseCacheEntry, 'value'> & { bytes: Buffer<ArrayBuffer> };
      return { ...entry, value: new Blob([bytes]).stream(), revalidate: found.isStale ? -1 : entry.revalidate };
    },

    set(key, pending) {
      // Next.js reports a failed render itself, and what it left must not be stored.
      const writing = write(key, pending)
        .catch(() => {})
        .then(() => {
          if (writes.get(key) === writing) writes.delete(key);
        });
      writes.set(key, writing);
      return writing;
    },

    async refreshTags() {},

    // Infinity tells Next.js that `get` checks the soft tags.
    getExpiration: async () => Infinity,

    updateTags: (tags, durations) => store.revalidate(tags, durations),
  };
}
