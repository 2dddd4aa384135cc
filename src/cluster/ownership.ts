import { randomUUID } from 'node:crypto';
import type { Cache } from '../caches/cache.js';
import { invalidateDurably } from '../caches/invalidation.js';
import type { Registry } from '../caches/registry.js';
import { positionOf, Ring } from '../client/ring.js';
import type { Log } from '../support/log.js';
import type { Claims } from './messages.js';

/** A server that has missed more changes of the list than this must start with an empty dataDir. */
const MAX_LISTS = 16;

/** What a server keeps in dataDir, to tell at its next start what has changed. */
export interface SavedOwnership {
  node: string;
  ids: string;
  id?: number;
  claims: Claims;
}

export interface OwnershipFile {
  readonly values: ReadonlyMap<string, unknown>;
  set(name: string, next: () => unknown): Promise<void>;
}

/** The state holds for every cache. */
const SAVED_AS = '*';
const rings = new Map<string, Ring>();

export function ringOf(ids: string): Ring {
  const ring = rings.get(ids) ?? new Ring(ids.split(',').map(Number));
  if (rings.size > MAX_LISTS) rings.clear();
  rings.set(ids, ring);
  return ring;
}

/**
 * Drops the entries that another server may have replaced or deleted: those that this server no longer owns, and those
 * whose keys another server has claimed. Claims are passed from server to server, so they reach one that was away.
 */
export class Ownership {
  /** `ids` and `id` say what the entries were last checked against. */
  readonly saved: SavedOwnership;
  /** The sweeps that are under way. */
  sweeping?: Promise<void>;
  /** This rises whenever the claims change. */
  revision = 0;
  private savedRevision = 0;

  constructor(
    private readonly registry: Registry,
    private readonly log: Log,
    private readonly file?: OwnershipFile,
  ) {
    this.saved = { node: randomUUID().slice(0, 8), ids: '', claims: {}, ...(file?.values.get(SAVED_AS) as object) };
  }

  /** Takes this server's place in a list, and claims its keys anew. Without an id it owns nothing. */
  take(ids: string, id: number | undefined): void {
    const { saved } = this;
    if (id !== undefined) {
      if (ids !== saved.ids || id !== saved.id) this.drop((position) => ringOf(ids).ownerAt(position) !== id);
      this.record(ids, id, saved.node, Math.max(Date.now(), (saved.claims[ids]?.[id]?.[1] ?? 0) + 1));
    }
    Object.assign(saved, { ids, id });
  }

  learn(claims: Claims = {}): void {
    const { saved } = this;
    for (const [ids, byId] of Object.entries(claims)) {
      const taken = new Set<number>();
      for (const [name, [node, time]] of Object.entries(byId)) {
        const id = Number(name);
        if (time <= (saved.claims[ids]?.[id]?.[1] ?? 0) || !this.record(ids, id, node, time)) continue;
        if (node !== saved.node && (ids !== saved.ids || id === saved.id)) taken.add(id);
      }
      if (taken.size > 0) this.drop((position) => taken.has(ringOf(ids).ownerAt(position)));
    }
  }

  /** Saves only when no sweep is under way, so that a crash cannot leave a claim recorded and its entries in place. */
  async save(): Promise<void> {
    if (this.sweeping !== undefined || this.savedRevision === this.revision) return;
    this.savedRevision = this.revision;
    const state = structuredClone(this.saved);
    await this.file?.set(SAVED_AS, () => state).catch(() => {});
  }

  /** Returns false for a claim that is older than all those that are kept. */
  private record(ids: string, id: number, node: string, time: number): boolean {
    const { claims } = this.saved;
    claims[ids] = { ...claims[ids], [id]: [node, time] };
    const latestOf = (list: string) => Math.max(...Object.values(claims[list]).map(([, at]) => at));
    const lists = Object.keys(claims);
    if (lists.length > MAX_LISTS) delete claims[lists.reduce((a, b) => (latestOf(b) < latestOf(a) ? b : a))];
    this.revision++;
    return ids in claims;
  }

  private drop(isTaken: (position: number) => boolean): void {
    const sweep = async (cache: Cache) => {
      const removed = await invalidateDurably(cache, { matches: (key) => isTaken(positionOf(cache.name, key)) });
      if (removed > 0)
        this.log.info({ cache: cache.name, removed }, 'entries dropped, as another server has had their keys');
    };
    const sweeping = Promise.allSettled([this.sweeping, ...this.registry.caches.map(sweep)]).then(() => {
      if (this.sweeping === sweeping) this.sweeping = undefined;
    });
    this.sweeping = sweeping;
  }
}
