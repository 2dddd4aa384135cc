import { EventEmitter } from 'node:events';
import { LarderClient } from './client.js';
import { isOutage } from './errors.js';
import type { KeyMapping } from './keyv-keys.js';
import {
  barePrefixOf,
  KEYV_6_SEPARATOR,
  keptStartOf,
  mapKeyv5Key,
  mapKeyv6Key,
  sharedStore,
  storedNameOf,
  tagOf,
  UNNAMED_TAG,
} from './keyv-keys.js';
import type { ClientOptions, Entry, KeyPage, KeyQuery, SetOptions } from './types.js';

/** This is the type of a value that has its key, as a line of JSON, ahead of it. */
const KEYED_TYPE = 'application/x.keyv-keyed';
const MAX_TTL_MS = 1e13;
const LONG_AGO = 1e9;
const PAGE_KEYS = 500;

/** A store for Keyv 5 and 6, and so for cache-manager and NestJS. */
export class KeyvLarder extends EventEmitter {
  /** Keyv 5 sets this. Keyv 6 finds it missing, and so keeps its namespaces apart by itself. */
  declare namespace?: string;
  /** Keyv 5 offers `iterator` only to dialects that it knows. It may log this, so the token stays out. */
  readonly opts = { dialect: 'redis', url: '' };
  private readonly client: LarderClient;
  /** These are the namespaces of the Keyv instances that used this store before the latest one. */
  private readonly earlierNamespaces = new Set<string | undefined>();

  constructor(options: ClientOptions) {
    super();
    this.client = new LarderClient(options);
  }

  /** Each Keyv 5 listens for errors just before it sets its namespace. */
  override on(event: string | symbol, listener: Parameters<EventEmitter['on']>[1]): this {
    if (event === 'error' && this.listenerCount('error') > 0 && this.isUnderKeyv5)
      this.earlierNamespaces.add(this.namespace || undefined);
    return super.on(event, listener);
  }

  /** Returns the text that Keyv stored, which Keyv itself turns back into a value. */
  async get<Stored>(key: string): Promise<Stored | undefined> {
    const mapping = this.mappingOf(key);
    const { former } = mapping;
    let entry = await this.client.get(storedNameOf(mapping.key), this.ownerCheck(mapping));
    if (entry === undefined && former !== undefined)
      entry = await this.client.get(former.key, { peek: true, ifTag: former.ifTag });
    return (entry && unpack(mapping.key, entry)[1]) as Stored | undefined;
  }

  /**
   * Keyv expects a write to be readable afterwards, so this bypasses admission. A write that fails removes the old
   * value.
   */
  async set(key: string, value: unknown, ttlMs?: number): Promise<boolean> {
    const mapping = this.mappingOf(key);
    const name = storedNameOf(mapping.key);
    const keyed = name !== mapping.key;
    const options = writeOptionsOf(Number(ttlMs), mapping.tag);
    try {
      const written = keyed
        ? this.client.set(name, `${JSON.stringify(mapping.key)}\n${value}`, { ...options, contentType: KEYED_TYPE })
        : this.client.set(name, value as string, options);
      // With onError a write that meets an outage does not reject, and neither may the removal beside it.
      const removed =
        mapping.former &&
        this.deleteFormer(mapping).catch((error) => written.then(({ stored }) => stored && Promise.reject(error)));
      const [result] = removed ? await Promise.all([written, removed]) : [await written];
      if (!result.stored && result.reason === 'unavailable') this.client.delete(name).catch(() => {});
      return result.stored;
    } catch (error) {
      const removal = this.client.delete(name).catch(() => {});
      // The caller does not wait a second time for a server that is down.
      if (!isOutage(error)) await removal;
      throw error;
    }
  }

  async has(key: string): Promise<boolean> {
    const mapping = this.mappingOf(key);
    if (await this.client.has(storedNameOf(mapping.key), this.ownerCheck(mapping))) return true;
    return mapping.former !== undefined && this.client.has(mapping.former.key, mapping.former);
  }

  async delete(key: string): Promise<boolean> {
    const mapping = this.mappingOf(key);
    const removals = [
      this.client.delete(storedNameOf(mapping.key), this.ownerCheck(mapping)),
      this.deleteFormer(mapping),
    ];
    return (await Promise.all(removals)).includes(true);
  }

  getMany<Stored>(keys: string[]): Promise<(Stored | undefined)[]> {
    return Promise.all(keys.map((key) => this.get<Stored>(key)));
  }

  hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)));
  }

  /** A write that fails gives false, and is reported as an error event. */
  setMany(entries: { key: string; value: unknown; ttl?: number }[]): Promise<boolean[]> {
    const report = (error: unknown) => {
      this.emit('error', error);
      return false;
    };
    return Promise.all(entries.map(({ key, value, ttl }) => this.set(key, value, ttl).catch(report)));
  }

  /** Keyv 5 wants to know whether all were there, and Keyv 6 whether each was. */
  async deleteMany(keys: string[]): Promise<boolean | boolean[]> {
    const removed = await Promise.all(keys.map((key) => this.delete(key)));
    return this.isUnderKeyv5 ? removed.every(Boolean) : removed;
  }

  /** Keyv 6 calls it only with no namespace, and clears a namespace through `iterator`. */
  async clear(): Promise<void> {
    if (this.namespaces.length > 1) throw sharedStore('tell which of them to clear');
    if (this.namespace) await this.client.invalidate({ tag: tagOf(this.namespace) });
    else
      for await (const names of this.pages({}, isUnnamed))
        await Promise.all(names.map((name) => this.client.delete(name)));
  }

  async *iterator<Stored>(namespace = this.namespace): AsyncGenerator<[string, Stored], void> {
    const seen = new Set<string>();
    for (const [query, wanted, keyOf] of this.searchesFor(namespace)) {
      for await (const names of this.pages(query, wanted)) {
        const entries = await Promise.all(names.map((name) => this.client.get(name, { peek: true })));
        for (const [i, entry] of entries.entries()) {
          if (entry === undefined) continue;
          const [stored, value] = unpack(names[i], entry);
          const key = keyOf(stored);
          if (key !== undefined && seen.size < seen.add(key).size) yield [key, value as Stored];
        }
      }
    }
  }

  disconnect(): Promise<void> {
    return this.client.close();
  }

  private get isUnderKeyv5(): boolean {
    return 'namespace' in this;
  }

  private get namespaces(): (string | undefined)[] {
    const own = this.namespace || undefined;
    return this.earlierNamespaces.size === 0 ? [own] : [...new Set([...this.earlierNamespaces, own])];
  }

  private mappingOf(key: string): KeyMapping {
    return this.isUnderKeyv5 ? mapKeyv5Key(key, this.namespaces) : mapKeyv6Key(key);
  }

  /** Key `b:c` of namespace `a` and key `c` of `a:b` have one name. Each must not see the other's value. */
  private ownerCheck({ key, tag }: KeyMapping): { ifTag: string } | undefined {
    const isAmbiguous = key.indexOf(':') !== key.lastIndexOf(':') && this.earlierNamespaces.size === 0;
    return isAmbiguous && tag !== undefined && tag !== UNNAMED_TAG ? { ifTag: tag } : undefined;
  }

  private async deleteFormer({ former }: KeyMapping): Promise<boolean> {
    return former !== undefined && this.client.delete(former.key, former);
  }

  /** Returns where a namespace's entries are, and the key that Keyv knows each by. */
  private searchesFor(namespace: string | undefined): [KeyQuery, Wanted, (stored: string) => string | undefined][] {
    if (!namespace) return [[{}, isUnnamed, (key) => key]];
    const tagged = { tag: tagOf(namespace) };
    const rest = (key: string, start: string) => (key.startsWith(start) ? key.slice(start.length) : undefined);
    if (this.isUnderKeyv5) return [[tagged, () => true, (key) => rest(key, barePrefixOf(namespace)) ?? key]];
    const prefix = namespace + KEYV_6_SEPARATOR;
    return [
      [
        { prefix: keptStartOf(prefix) },
        ({ tags }) => tags === undefined,
        (key) => (key.startsWith(prefix) ? key : undefined),
      ],
      [tagged, () => true, (key) => rest(key, `${namespace}:`)?.replace(/^/, () => prefix)],
    ];
  }

  private async *pages(query: KeyQuery, wanted: Wanted): AsyncGenerator<string[]> {
    for (let cursor: string | null | undefined; cursor !== null; ) {
      const page = await this.client.keys({ ...query, limit: PAGE_KEYS, cursor });
      yield page.keys.filter(wanted).map(({ key }) => key);
      cursor = page.cursor;
    }
  }
}

type Wanted = (info: KeyPage['keys'][number]) => boolean;

const isUnnamed: Wanted = ({ key, tags }) =>
  tags === undefined ? key.indexOf(KEYV_6_SEPARATOR) <= 0 : tags.includes(UNNAMED_TAG);

function writeOptionsOf(ttlMs: number, tag: string | undefined): SetOptions {
  const ttl = ttlMs > MAX_TTL_MS ? 'never' : ttlMs > 0 ? Math.ceil(ttlMs) / 1000 : undefined;
  return { ttl, expiry: ttlMs < 0 ? LONG_AGO : undefined, tags: tag ? [tag] : undefined, admit: 'always' };
}

function unpack(name: string, { value, contentType }: Entry): [key: string, value: string] {
  const text = value.toString();
  if (contentType !== KEYED_TYPE) return [name, text];
  const end = text.indexOf('\n');
  return [JSON.parse(text.slice(0, end)), text.slice(end + 1)];
}
