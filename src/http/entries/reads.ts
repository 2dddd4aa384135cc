import { randomUUID } from 'node:crypto';
import type { Cache } from '../../caches/cache.js';
import type { Loaded } from '../../origin/read-through.js';
import { hitStatus } from '../../origin/read-through.js';
import { NONE } from '../../store/memory.js';
import { Problem } from '../../support/problem.js';
import type { RequestContext } from '../routing/context.js';
import type { ResponseOptions } from './replies.js';
import { sendEntry, sendMiss, sendSlot } from './replies.js';
import type { Target } from './writes.js';

export interface Read extends Target, ResponseOptions {
  ifTag?: string;
  peek: boolean;
  /** Seconds. */
  lease?: number;
}

/** Answers a GET or HEAD. A read that has had to wait comes back here as `repeated`, and is not counted again. */
export function answerRead(context: RequestContext, read: Read, repeated = false): void {
  const { registry, readThrough } = context.services;
  const { key } = read;
  const cache = read.lease === undefined || repeated ? registry.require(read.ns) : registry.forWrite(read.ns);
  const loads = cache.settings.origin !== undefined && !read.peek;
  if (loads && read.lease !== undefined)
    throw new Problem('invalid_parameter', 'lease is for caches with no origin: this one loads its misses.');

  if (cache.lacksTag(key, read.ifTag)) {
    sendMiss(context, []);
    return;
  }
  let slot: number;
  if (loads) slot = readThrough.read(cache, key, repeated);
  else slot = read.peek || repeated ? cache.peek(key) : cache.read(key);

  if (slot !== NONE) {
    const headers = loads ? ['Cache-Status', hitStatus(cache, slot)] : [];
    sendSlot(context, cache, slot, read, headers, () => answerRead(context, read, true));
  } else if (loads) {
    answerFromOrigin(context, cache, read);
  } else if (read.lease !== undefined) {
    leaseOrWait(context, cache, read, read.lease);
  } else {
    sendMiss(context, []);
  }
}

function answerFromOrigin(context: RequestContext, cache: Cache, read: Read): void {
  const answer = ({ entry, headers }: Loaded) => {
    if (entry === undefined) sendMiss(context, headers);
    else sendEntry(context, entry, read, headers, () => answerRead(context, read, true));
  };
  context.follow(context.services.readThrough.load(cache, read.key, answer));
}

function leaseOrWait(context: RequestContext, cache: Cache, read: Read, seconds: number): void {
  const { leases, transport, cluster } = context.services;
  // A rolling restart fails no request, so each caller gets a lease that has lapsed, and computes the value itself.
  if (transport.phase === 'draining' && cluster !== undefined) {
    sendMiss(context, ['Larder-Lease', randomUUID()]);
    return;
  }
  if (transport.phase === 'draining')
    throw new Problem('shutting_down', 'The server is stopping, and gives no more leases.');
  if (context.isGone) return;
  const token = leases.take(cache, read.key, seconds);
  if (token !== undefined) {
    sendMiss(context, ['Larder-Lease', token]);
    return;
  }
  const leave = leases.wait(cache, read.key, (entry) => {
    forget();
    const again = () => answerRead(context, read, true);
    context.attempt(entry === undefined ? again : () => sendEntry(context, entry, read, [], again));
  });
  const forget = context.onClose(leave);
}
