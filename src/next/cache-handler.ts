import { type NextCacheOptions, TaggedStore } from './tagged-store.js';

const TAGS_HEADER = 'x-next-cache-tags';
const MAX_REMEMBERED_READS = 1000;

interface HandlerContext {
  serverDistDir?: string;
  fs?: { readFile(path: string, encoding: 'utf8'): Promise<string> };
}

interface CacheControl {
  revalidate?: number | false;
  expire?: number;
}

interface CachedValue {
  kind?: string;
  headers?: Record<string, unknown>;
  revalidate?: number;
}

export interface CacheHandler {
  get(
    key: string,
    context?: { kind?: string; tags?: string[]; softTags?: string[] },
  ): Promise<{ lastModified: number; value: CachedValue | null; cacheControl?: CacheControl } | null>;
  set(
    key: string,
    value: CachedValue | null,
    context?: { tags?: string[]; cacheControl?: CacheControl },
  ): Promise<void>;
  revalidateTag(tags: string | string[], durations?: { expire?: number }): Promise<void>;
  resetRequestCache(): void;
}

/** Makes the class that `cacheHandler` in next.config names. It holds pages, route handlers and `fetch` results. */
export function createCacheHandler(options: NextCacheOptions = {}): new (context: HandlerContext) => CacheHandler {
  const store = new TaggedStore(options);
  let build: Promise<string> | undefined;

  return class LarderCacheHandler implements CacheHandler {
    /** A value is computed after the read that missed it, and may be older than a revalidation that came meanwhile. */
    private readonly reads = new Map<string, { at: number; softTags?: string[] }>();

    constructor(private readonly context: HandlerContext) {}

    async get(...[key, { kind, tags = [], softTags = [] } = {}]: Parameters<CacheHandler['get']>) {
      if (this.reads.size >= MAX_REMEMBERED_READS) this.reads.clear();
      this.reads.set(key, { at: Date.now(), softTags });
      const found = await store.get(await this.nameOf(key, kind), [...tags, ...softTags]);
      if (found === undefined) return null;
      const entry = found.value as NonNullable<Awaited<ReturnType<CacheHandler['get']>>>;
      if (!found.isStale) return entry;
      // Next.js serves an entry that is past its `revalidate` once more, while it computes the next.
      const revalidate = entry.cacheControl?.revalidate ?? entry.value?.revalidate;
      if (kind !== 'FETCH' && typeof revalidate !== 'number')
        return { ...entry, lastModified: Date.now() - 2000, cacheControl: { revalidate: 1 } };
      return {
        ...entry,
        lastModified: kind === 'FETCH' ? -Number.MAX_SAFE_INTEGER : Date.now() - ((revalidate as number) + 1) * 1000,
      };
    }

    async set(...[key, value, { tags = [], cacheControl } = {}]: Parameters<CacheHandler['set']>) {
      const { at = Date.now(), softTags } = this.reads.get(key) ?? {};
      this.reads.delete(key);
      const header = value?.headers?.[TAGS_HEADER];
      const stored = {
        computedAt: at,
        tags: typeof header === 'string' ? [...tags, ...header.split(',')] : tags,
        value: { lastModified: Date.now(), value, cacheControl },
      };
      await store.set(await this.nameOf(key, value?.kind), stored, undefined, softTags);
    }

    revalidateTag(tags: string | string[], durations?: { expire?: number }): Promise<void> {
      return store.revalidate([tags].flat(), durations);
    }

    resetRequestCache(): void {}

    /** Fetched data outlives a build, as it does in Next.js's own cache. A page belongs to the build that rendered it. */
    private async nameOf(key: string, kind?: string): Promise<string> {
      if (kind === 'FETCH') return `fetch/${key}`;
      const { fs, serverDistDir } = this.context;
      // A process that cannot tell its build shares no page with another.
      const readId = async () => fs?.readFile(`${serverDistDir}/../BUILD_ID`, 'utf8').catch(() => undefined);
      build ??= readId().then((id) => id ?? crypto.randomUUID());
      return `page/${(await build).trim()}${process.env.NEXT_DEPLOYMENT_ID || ''}/${key}`;
    }
  };
}
