import type { Conditions } from '../../caches/conditions.js';
import type { Entry } from '../../caches/entry.js';
import { COUNTER_TYPE } from '../../caches/increment.js';
import type { WRITE_FIELDS, WriteOptions, WriteOutcome } from '../../caches/writes.js';
import { headerText, STATUS_BY_OUTCOME, wasStored } from '../../caches/writes.js';
import type { Values } from '../../fields/fields.js';
import { timeToLive } from '../../fields/units.js';
import { NONE } from '../../store/memory.js';
import type { StagedValue } from '../../store/storage.js';
import { Problem } from '../../support/problem.js';
import { after } from '../../support/streams.js';
import type { RequestContext } from '../routing/context.js';
import { readField, readQuery } from '../routing/query.js';
import { readBody } from '../transport/upload.js';
import { ENTRY_QUERIES } from './queries.js';
import { addValidators, sendMiss } from './replies.js';
import { sinkForWrite } from './sinks.js';

/** The entry that a request names, with the conditions in its headers. */
export interface Target {
  ns: string;
  key: string;
  conditions: Conditions;
}

type WriteQuery = Values<typeof WRITE_FIELDS>;

function writeOptionsOf(
  { request }: RequestContext,
  query: WriteQuery,
  { ifMatch, ifNoneMatch }: Conditions,
): WriteOptions {
  const { 'content-type': type, 'content-encoding': encoding, 'x-ttl': ttlHeader } = request.headers;
  const headerTtl = ttlHeader === undefined ? undefined : readField('invalid_header', 'X-TTL', timeToLive, ttlHeader);
  return {
    contentType: type ? readField('invalid_header', 'Content-Type', headerText, type) : undefined,
    contentEncoding: encoding ? readField('invalid_header', 'Content-Encoding', headerText, encoding) : undefined,
    ttl: query.ttl ?? headerTtl,
    expiry: query.expiry,
    priority: query.priority,
    admit: query.admit,
    tags: query.tags,
    ifMatch,
    ifNoneMatch,
  };
}

/** Answers a change once it would outlast a crash. */
export function sendSettled(
  context: RequestContext,
  ns: string,
  status: number,
  headers: string[],
  body?: string,
): void {
  const settling = context.services.registry.settled(ns);
  if (settling === undefined) context.send(status, headers, body);
  else context.follow(settling.then(() => context.send(status, headers, body)));
}

/** Stores the request's body, and passes on how that went. */
export function receive(
  context: RequestContext,
  { ns, key }: Target,
  options: WriteOptions,
  answer: (outcome: WriteOutcome) => void,
  lease?: string,
): void {
  const { registry, leases } = context.services;
  if (context.request.headers['content-range'] !== undefined)
    throw new Problem('invalid_header', 'Content-Range is not supported: send the whole value.');
  const store = (value: Entry['value']) =>
    answer(
      lease === undefined
        ? registry.putEntry(ns, key, value, options)
        : leases.fill(registry.find(ns), key, lease, value, options),
    );
  readBody(
    context,
    (declared) => sinkForWrite(context, ns, key, options, declared),
    (value) => after(registry.prepareRoom(ns, key, value.length, options), () => store(value)),
  );
}

export function answerPut(context: RequestContext, url: string, target: Target): void {
  const query = readQuery(url, ENTRY_QUERIES.PUT);
  const answer = (outcome: WriteOutcome) => {
    const { versions } = context.services.registry.require(target.ns);
    const headers = wasStored(outcome) ? ['ETag', versions.etagOf(versions.last)] : ['Larder-Not-Stored', outcome];
    sendSettled(context, target.ns, STATUS_BY_OUTCOME[outcome], headers, outcome === 'replaced' ? undefined : '');
  };
  receive(context, target, writeOptionsOf(context, query, target.conditions), answer, query.lease);
}

export function answerIncrement(context: RequestContext, url: string, { ns, key, conditions }: Target): void {
  const query = readQuery(url, ENTRY_QUERIES.POST);
  if (query.increment === undefined) {
    const detail = 'POST is for counters, and needs ?increment=N. To store a value, use PUT.';
    throw new Problem('method_not_allowed', detail, ['Allow', Object.keys(ENTRY_QUERIES).join(', ')]);
  }
  const options = { ...writeOptionsOf(context, query, conditions), contentType: undefined, contentEncoding: undefined };
  const { registry } = context.services;
  const by = query.increment;
  const add = (staged?: StagedValue) => {
    try {
      const { count, etag, ttl } = registry.incrementEntry(ns, key, by, options, staged);
      const headers = ['Content-Type', COUNTER_TYPE];
      addValidators(headers, etag, ttl);
      sendSettled(context, ns, 200, headers, `${count}`);
    } finally {
      staged?.release();
    }
  };
  if (registry.isOnDisk(ns)) context.follow(registry.stage(ns, key, undefined, options).then(add));
  else add();
}

export function answerTouch(context: RequestContext, url: string, { ns, key, conditions }: Target): void {
  const { registry, leases } = context.services;
  const query = readQuery(url, ENTRY_QUERIES.PATCH);
  const options = writeOptionsOf(context, query, conditions);
  if (query.lease !== undefined) {
    leases.renew(
      registry.find(ns),
      key,
      query.lease,
      readField('invalid_parameter', 'ttl', ENTRY_QUERIES.GET.lease, query.ttl),
    );
    context.send(204, []);
  } else if (registry.touchEntry(ns, key, options)) {
    const cache = registry.require(ns);
    const slot = cache.peek(key);
    const headers: string[] = [];
    if (slot !== NONE) addValidators(headers, cache.etagOf(slot), cache.ttlOf(slot));
    sendSettled(context, ns, 204, headers);
  } else {
    sendMiss(context, []);
  }
}

export function answerDelete(context: RequestContext, url: string, { ns, key, conditions }: Target): void {
  const { registry, leases } = context.services;
  const { lease, ifTag } = readQuery(url, ENTRY_QUERIES.DELETE);
  let removed = false;
  if (lease === undefined) removed = registry.deleteEntry(ns, key, { ...conditions, ifTag });
  else leases.giveUp(registry.find(ns), key, lease);
  sendSettled(context, ns, 204, ['Larder-Removed', `${removed}`]);
}
