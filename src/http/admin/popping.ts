import type { Cache } from '../../caches/cache.js';
import { pop } from '../../caches/eviction.js';
import { writtenAt } from '../../caches/listing.js';
import { sum } from '../../cluster/merge.js';
import { Problem, quote } from '../../support/problem.js';
import { inSlices } from '../../support/slices.js';
import type { Eventually } from '../../support/streams.js';
import { after } from '../../support/streams.js';
import type { RequestContext } from '../routing/context.js';
import { attributeFields, byteJson, byteTextOf, valueField } from '../routing/json-entries.js';

interface Popped {
  key: string;
  bytes: number;
  /** Undefined if the value turns out to be lost. */
  json: Eventually<string | undefined>;
}

/** The answer to a pop from this server's own entries, as bytes of JSON. */
export async function popHere(
  context: RequestContext,
  cache: Cache,
  wanted: number,
  maxBytes: number,
): Promise<Buffer> {
  const { strays } = context;
  const entries: Popped[] = [];
  for (let capacity = maxBytes, isShort = true; isShort; ) {
    const taken = await take(context, cache, wanted - entries.length, capacity);
    const own = (await strays?.sift(cache, taken)) ?? taken;
    entries.push(...own);
    capacity -= sum(own, ({ bytes }) => bytes);
    isShort = own.length < taken.length && capacity > 0;
  }
  const texts = await Promise.all(entries.map(({ json }) => json));
  return Buffer.from(`{"entries":[${texts.filter((text) => text !== undefined)}]}`, 'latin1');
}

/**
 * Stops before the answer would pass `maxBytes` or the room in flight, but always takes one entry, so that none can
 * block the rest.
 */
async function take(context: RequestContext, cache: Cache, wanted: number, maxBytes: number): Promise<Popped[]> {
  const { store, storage } = cache;
  const { maxValueBytes } = context.services.config;
  const reservation = context.reservationFor(undefined);
  const entries: Popped[] = [];
  let bytes = 0;
  let awaited = 0;
  const accept = (slot: number) => {
    const length = storage.lengthOf(slot);
    const least = bytes + length;
    if (entries.length === 0 && length > maxValueBytes && cache.disk !== undefined)
      throw new Problem(
        'response_too_large',
        `The next entry, ${quote(store.keyOf(slot))}, is over maxValueBytes (${maxValueBytes}). Read it with GET, and delete it.`,
      );
    if (context.isGone || (entries.length > 0 && least > maxBytes)) return false;
    if (!reservation.tryGrowing(least)) {
      awaited = least;
      return false;
    }
    const key = store.keyOf(slot);
    const rest = `${attributeFields(store.attributesOf(slot))},"writtenAt":${writtenAt(cache, slot)}}`;
    const json = after(byteTextOf(storage.valueAt(slot)), (text) =>
      text === undefined ? text : `{"key":${byteJson(key)},${valueField(text)},${rest}`,
    );
    // The failure is met once all are taken.
    if (json instanceof Promise) json.catch(() => {});
    const own = typeof json === 'string' ? json.length : Math.ceil((length * 4) / 3) + key.length + rest.length;
    bytes += own;
    if (entries.length > 0 && bytes > maxBytes) return false;
    entries.push({ key, bytes: own, json });
    return true;
  };
  do {
    await reservation.growTo(awaited);
    awaited = 0;
    await inSlices(pop(cache, wanted, accept));
  } while (entries.length === 0 && awaited > 0);
  return entries;
}
