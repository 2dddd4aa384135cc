import { EventEmitter } from 'node:events';
import { isOutage } from './errors.js';
import { KeyvClient } from './keyv-client.js';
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
import type { ClientOptions, KeyPage, KeyQuery } from './types.js';

const PAGE_KEYS = 500;

/** A store for Keyv 5 and 6, and so for cache-manager and NestJS. */
export class KeyvLarder extends EventEmitter {
  /** Keyv 5 sets this. Keyv 6 finds it missing, and so keeps its namespaces apart by itself. */
  declare namespace?: string;
  /** Keyv 5 offers `iterator` only to dialects that it knows. It may log this, so the token stays out. */
  readonly opts = { dialect: 'redis', url: '' };
  private readonly client: KeyvClient;
  /** These are the namespaces of the Keyv instances that used this store before the latest one. */
  private readonly earlierNamespaces = new Set<string | undefined>();

  constructor(options: ClientOptions) {
    super();
    this.client = new KeyvClient(options);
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
    let stored = await this.client.getText(storedNameOf(mapping.key), this.ownerTag(mapping));
    if (stored === undefined && former !== undefined)
      stored = await this.client.getText(former.key, former.ifTag, true);
    return stored?.text as Stored | undefined;
  }

  /** A write that fails removes the old value. */
  async set(key: string, value: unknown, ttlMs?: number): Promise<boolean> {
    const mapping = this.mappingOf(key);
    const name = storedNameOf(mapping.key);

    try {
      const written = this.client.setText(name, mapping.key, value, mapping.tag, Number(ttlMs) || 0);
      // With onError a write that meets an outage does not reject, and neither may the removal beside it.
      const removed =
        mapping.former &&
        this.deleteFormer(mapping).catch((error) => written.then(({ stored }) => stored && Promise.reject(error)));
      const result = removed ? (await Promise.all([written, removed]))[0] : await written;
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
    if (await this.client.has(storedNameOf(mapping.key), { ifTag: this.ownerTag(mapping) })) return true;
    return mapping.former !== undefined && this.client.has(mapping.former.key, mapping.former);
  }

  async delete(key: string): Promise<boolean> {
    const mapping = this.mappingOf(key);
    const removals = [
      this.client.delete(storedNameOf(mapping.key), { ifTag: this.ownerTag(mapping) }),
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
        const entries = await Promise.all(names.map((name) => this.client.getText(name, undefined, true)));
        for (const [i, entry] of entries.entries()) {
          if (entry === undefined) continue;
          const key = keyOf(entry.key ?? names[i]);
          if (key !== undefined && seen.size < seen.add(key).size) yield [key, entry.text as Stored];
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
  private ownerTag({ key, tag }: KeyMapping): string | undefined {
    const isAmbiguous = key.includes(':', key.indexOf(':') + 1) && this.earlierNamespaces.size === 0;
    return isAmbiguous && tag !== UNNAMED_TAG ? tag : undefined;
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
