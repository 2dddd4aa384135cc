import { randomUUID } from 'node:crypto';
import type { Cache } from '../../caches/cache.js';
import type { Entry } from '../../caches/entry.js';
import { entryAt } from '../../caches/entry.js';
import type { ReadOptions } from '../../caches/operations.js';
import type { Loaded } from '../../origin/read-through.js';
import { hitStatus, NEEDS_LOAD } from '../../origin/read-through.js';
import { NONE } from '../../store/memory.js';
import { retain } from '../../store/storage.js';
import { Problem } from '../../support/problem.js';
import type { RequestContext } from '../routing/context.js';
import type { Refusal } from '../routing/protocol.js';
import { PROBLEM_TYPE, problemBody } from '../transport/refusals.js';
import type { ResponseOptions } from './replies.js';
import { sendEntry, sendMiss, sendSlot, sendUnstored } from './replies.js';
import type { Target } from './writes.js';

export interface Read extends Target, ResponseOptions, ReadOptions {
  /** On a miss the caller takes a lease of this many seconds, or waits for its holder. */
  lease?: number;
  /** Sends a value in a protocol's own way. If it resolves to false, it has sent nothing and the read is a miss. */
  send?(entry: Entry, headers: string[]): Promise<boolean>;
}

/** Answers a GET or a HEAD. A read that comes back here after a wait says how it was `counted` the first time. */
export function answerRead(context: RequestContext, read: Read, counted?: 'hit' | 'miss'): void {
  const { registry, readThrough } = context.services;
  const takesLease = read.lease !== undefined && counted === undefined;
  const cache = takesLease ? registry.findOrCreate(read.ns) : registry.require(read.ns);
  const hasOrigin = cache.settings.origin !== undefined && !read.peek;
  if (hasOrigin && takesLease)
    throw new Problem('invalid_parameter', 'lease is for caches with no origin: this one loads its misses.');

  const slot = readThrough.read(cache, read.key, read, counted !== undefined);
  if (slot >= 0) {
    const headers = hasOrigin ? ['Cache-Status', hitStatus(cache, slot)] : [];
    if (read.send === undefined)
      sendSlot(context, cache, slot, read, headers, () => answerRead(context, read, counted ?? 'hit'));
    else context.http.follow(sendOwnWay(context, cache, read, entryAt(cache, slot), headers, counted ?? 'hit'));
    return;
  }
  if (counted === 'hit' && !read.peek) cache.counters.recountAsMiss();
  if (slot === NEEDS_LOAD) answerFromOrigin(context, cache, read);
  else if (read.lease !== undefined && cache.peek(read.key) === NONE) leaseOrWait(context, cache, read, read.lease);
  else sendMiss(context, []);
}

async function sendOwnWay(
  context: RequestContext,
  cache: Cache,
  read: Read,
  entry: Entry,
  headers: string[],
  counted: 'hit' | 'miss',
): Promise<void> {
  const release = retain(entry.value);
  if (await read.send?.(entry, headers).finally(release)) return;
  if (counted === 'hit' && !read.peek) cache.counters.recountAsMiss();
  sendMiss(context, []);
}

function answerFromOrigin(context: RequestContext, cache: Cache, read: Read): void {
  const answer = ({ entry, unstored, headers }: Loaded) => {
    if (unstored !== undefined && read.send === undefined) return sendUnstored(context, unstored, read, headers);
    if (entry === undefined) return sendMiss(context, headers);
    if (read.send !== undefined) return sendOwnWay(context, cache, read, entry, headers, 'miss');
    return sendEntry(context, entry, read, headers, () => answerRead(context, read, 'miss'));
  };
  context.http.follow(context.services.readThrough.load(cache, read.key, read, answer));
}

function leaseOrWait(context: RequestContext, cache: Cache, read: Read, seconds: number): void {
  const { leases, transport, cluster } = context.services;
  // A rolling restart must fail no request, so each caller gets a lease that has lapsed, and computes the value itself.
  if (transport.phase === 'draining' && cluster !== undefined) {
    sendMiss(context, ['Larder-Lease', randomUUID()]);
    return;
  }
  if (transport.phase === 'draining')
    throw new Problem('shutting_down', 'The server is stopping, and gives no more leases.');
  if (context.http.isGone) return;
  const token = leases.take(cache, read.key, seconds);
  if (token !== undefined) {
    sendMiss(context, ['Larder-Lease', token]);
    return;
  }
  const stopWaiting = leases.wait(cache, read.key, (entry) => {
    forget();
    const again = () => answerRead(context, read, 'miss');
    const isWanted = entry !== undefined && (read.ifTag === undefined || entry.attributes.tags?.includes(read.ifTag));
    context.http.attempt(isWanted ? () => sendEntry(context, entry, read, [], again) : again);
  });
  const forget = context.http.onClose(stopWaiting);
}

/** A build tool asks with HEAD whether a GET would hit. So where a GET would load from an origin, its HEAD does too. */
export function isPeek({ request, services }: RequestContext, ns: string): boolean {
  return request.method !== 'GET' && services.registry.settingsOf(ns).origin === undefined;
}

/** A build tool goes on without its cache if a read is a miss, but an error may fail the build. */
export function missInPlaceOfFailure({ status, message }: Problem, method: string): Refusal | undefined {
  if (status < 500 || (method !== 'GET' && method !== 'HEAD')) return undefined;
  return { status: 404, type: PROBLEM_TYPE, body: problemBody(new Problem('key_not_found', message)) };
}
