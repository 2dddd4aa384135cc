import type { Cache } from '../../caches/cache.js';
import { nextVictim } from '../../caches/eviction.js';
import { writtenAt } from '../../caches/listing.js';
import { NONE } from '../../store/memory.js';
import { Reservation } from '../../support/inflight.js';
import { Problem, quote } from '../../support/problem.js';
import type { Work } from '../../support/slices.js';
import { inSlices } from '../../support/slices.js';
import type { RequestContext } from '../routing/context.js';
import { attributeFields, byteJson, byteTextOf, valueField } from '../routing/json-entries.js';

/**
 * Takes entries out of this server's cache, and returns the answer as bytes of JSON. Each value is read before its
 * entry is removed, so a failure ends the answer early and loses nothing. The answer also ends before it would pass
 * `maxBytes` or the memory that is free, but it always has the first entry, so that no entry can block the rest.
 */
export async function popHere(
  context: RequestContext,
  cache: Cache,
  wanted: number,
  maxBytes: number,
): Promise<Buffer> {
  const { store, storage } = cache;
  const { maxValueBytes } = context.services.config;
  const reservation = new Reservation(context.services.transport.inflight);
  const entries: string[] = [];
  let bytes = 0;

  function* popAll(): Work {
    while (entries.length < wanted && !context.http.isGone) {
      let slot = yield* nextVictim(cache);
      if (slot === NONE) return;
      const [key, version, length] = [store.keyOf(slot), store.versionOf(slot), storage.lengthOf(slot)];
      if (entries.length > 0 && bytes + length > maxBytes) return;
      if (length > maxValueBytes && !storage.isImmediate)
        throw new Problem(
          'response_too_large',
          `The next entry, ${quote(key)}, is over maxValueBytes (${maxValueBytes}). Read it with GET, and delete it.`,
        );
      if (!reservation.tryGrowing(bytes + length)) {
        if (entries.length > 0) return;
        yield reservation.growTo(length);
        continue;
      }
      const rest = `${attributeFields(store.attributesOf(slot))},"writtenAt":${writtenAt(cache, slot)}}`;
      let text = byteTextOf(storage.valueAt(slot));
      if (text instanceof Promise) {
        yield text.then((loaded) => {
          text = loaded;
        });
        slot = cache.isOpen ? cache.peek(key) : NONE;
      }
      // Another request may have taken or changed the entry during the read.
      if (typeof text !== 'string' || slot === NONE || store.versionOf(slot) !== version) continue;
      const json = `{"key":${byteJson(key)},${valueField(text)},${rest}`;
      if (entries.length > 0 && bytes + json.length > maxBytes) return;
      cache.remove(slot, 'popped');
      entries.push(json);
      bytes += json.length;
      yield;
    }
  }

  try {
    await inSlices(popAll()).finally(() => storage.settled());
  } catch (error) {
    if (entries.length === 0) throw error;
  } finally {
    reservation.release();
  }
  return Buffer.from(`{"entries":[${entries}]}`, 'latin1');
}
