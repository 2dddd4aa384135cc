import { invalidateDurably } from '../../caches/invalidation.js';
import { listKeys } from '../../caches/listing.js';
import { NONE } from '../../store/memory.js';
import { Reservation } from '../../support/inflight.js';
import { Problem } from '../../support/problem.js';
import { inSlices } from '../../support/slices.js';
import type { RequestContext } from '../routing/context.js';
import { JSON_TYPE } from '../routing/context.js';

const PAGE_KEYS = 1000;

/**
 * unstorage lists with `GET …/folder/:` and clears with `DELETE …/folder/:`. This answers those, and says whether it
 * did. A key that is stored under that very name, or whose colon is escaped, is a key like any other.
 */
export function servesFolder(context: RequestContext, ns: string, key: string): boolean {
  const { method } = context.request;
  const cache = context.services.registry.find(ns);
  if ((method !== 'GET' && method !== 'DELETE') || (cache?.peek(key) ?? NONE) !== NONE) return false;
  const prefix = key.slice(0, -1);
  const reservation = new Reservation(context.services.transport.inflight);
  const answered = method === 'GET' ? list(context, ns, prefix, reservation) : clear(context, ns, prefix);
  context.http.follow(answered.finally(() => reservation.release()));
  return true;
}

function unlessMissing(error: unknown): undefined {
  if (error instanceof Problem && error.code === 'cache_not_found') return undefined;
  throw error;
}

async function list(context: RequestContext, ns: string, prefix: string, reservation: Reservation): Promise<void> {
  const { shards, services } = context;
  const { maxBatchBytes } = services.config;
  const pageAt = async (cursor?: string) => {
    const query = { prefix, limit: PAGE_KEYS, cursor };
    return shards?.keys(ns, query) ?? inSlices(listKeys(services.registry.require(ns), query));
  };
  const keys = new Set<string>();
  let bytes = 0;
  for (let cursor: string | null | undefined; cursor !== null && !context.http.isGone; ) {
    const page = await pageAt(cursor).catch(unlessMissing);
    for (const { key } of page?.keys ?? []) {
      keys.add(key);
      bytes += Buffer.byteLength(key) + 3;
    }
    if (bytes > maxBatchBytes)
      throw new Problem(
        'response_too_large',
        `The keys are over maxBatchBytes (${maxBatchBytes}). Page through /keys.`,
      );
    await reservation.growTo(bytes);
    cursor = page?.cursor ?? null;
  }
  context.http.sendShared(200, ['Content-Type', JSON_TYPE], Buffer.from(JSON.stringify([...keys])));
}

async function clear(context: RequestContext, ns: string, prefix: string): Promise<void> {
  const remove = async () =>
    context.shards?.invalidate(prefix === '' ? { ns, all: true } : { ns, prefix }) ??
    invalidateDurably(context.services.registry.requireForChange(ns), { prefix });
  const removed = (await remove().catch(unlessMissing)) ?? 0;
  context.http.send(204, ['Larder-Removed', `${removed > 0}`]);
}
