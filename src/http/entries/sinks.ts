import type { Cache } from '../../caches/cache.js';
import { checkConditions } from '../../caches/conditions.js';
import type { Entry } from '../../caches/entry.js';
import type { SizeLimits, WriteOptions } from '../../caches/writes.js';
import { checkValueLength } from '../../caches/writes.js';
import { TEMP_FILE_BUFFER_BYTES } from '../../disk/temp-file.js';
import { NO_ATTRIBUTES } from '../../store/attributes.js';
import type { Eventually, Sink } from '../../support/streams.js';
import { after } from '../../support/streams.js';
import type { RequestContext } from '../routing/context.js';
import type { TransferKind } from '../transport/inflight.js';
import { type Inflight, Reservation } from '../transport/inflight.js';
import { MemorySink } from '../transport/memory-sink.js';

// Where a value goes as it arrives: into memory, or into a file. Either way its buffers are charged to a hold.

type Arrived = Entry['value'];

/** An origin's headers are read only once its body is there. */
const ORIGIN_LABEL_BYTES = 4096;

/** A temporary file that stays open for long must not take the room of small transfers. */
const kindOf = (declared: number | undefined): TransferKind =>
  (declared ?? Infinity) > TEMP_FILE_BUFFER_BYTES ? 'long' : 'plain';
const bufferBytesOf = (declared: number | undefined) => Math.min(declared ?? Infinity, TEMP_FILE_BUFFER_BYTES);

export function sinkForWrite(
  context: RequestContext,
  ns: string,
  key: string,
  options: WriteOptions,
  declared: number | undefined,
): Eventually<Sink<Arrived>> {
  const { registry } = context.services;
  const check = (length: number) => registry.checkWrite(ns, key, length, options);
  if (!registry.isOnDisk(ns)) return MemorySink.open(context.reservationFor(declared), declared, check);
  check(declared ?? 0);
  // An upload evicts as it goes, so one that is bound to fail does not start.
  checkConditions(options, registry.find(ns)?.etagFor(key));
  const capacity = context.reservationFor(declared, kindOf(declared)).growTo(bufferBytesOf(declared));
  return after(capacity, () => registry.openDraft(ns, key, declared, options));
}

/** For a body that is not a request's, and so has a hold of its own. */
export async function sinkForLoad(
  inflight: Inflight,
  limits: Pick<SizeLimits, 'maxValueBytes'>,
  { disk }: Cache,
  key: string,
  declared: number | undefined,
): Promise<Sink<Arrived>> {
  const reservation = new Reservation(inflight, disk && kindOf(declared));
  try {
    const sink = await (disk === undefined
      ? MemorySink.open(reservation, declared, (length) => checkValueLength(limits, length))
      : after(reservation.growTo(bufferBytesOf(declared)), () =>
          disk.open(key, NO_ATTRIBUTES, declared, ORIGIN_LABEL_BYTES),
        ));
    return {
      write: (chunk) => sink.write(chunk),
      finish: async () => sink.finish(),
      close() {
        sink.close();
        reservation.release();
      },
    };
  } catch (error) {
    reservation.release();
    throw error;
  }
}
