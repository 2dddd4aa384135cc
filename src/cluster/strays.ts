import type { Cache } from '../caches/cache.js';
import { remove } from '../caches/operations.js';
import type { Cluster } from './cluster.js';
import type { Caller } from './peer.js';
import { entryPathOf, PROBE_HEADER } from './peer.js';

/**
 * When a server is added, the keys that move to it leave copies on their earlier owners, which no write or delete
 * reaches any more. Only the proxy knows which those are, so a server asks it where each key leads.
 */
export class Strays {
  constructor(
    private readonly cluster: Cluster,
    private readonly caller: Caller,
  ) {}

  /** The entries that are this server's own. The others are deleted, or if there is no telling, just left out. */
  async sift<Item extends { key: string }>(cache: Cache, items: Item[]): Promise<Item[]> {
    const own = new Set<Item>();
    let failure: unknown;
    await this.cluster.overlap.each(items, async (item) => {
      if (failure !== undefined) return;
      try {
        const { status } = await this.cluster.send(this.cluster.proxy, this.caller, {
          method: 'HEAD',
          path: entryPathOf(cache.name, item.key),
          headers: { [PROBE_HEADER]: this.cluster.id },
        });
        if (status === 204) own.add(item);
        else if (status === 421 && cache.isOpen) remove(cache, item.key);
      } catch (error) {
        failure = error;
      }
    });
    if (failure !== undefined) throw failure;
    return items.filter((item) => own.has(item));
  }
}
