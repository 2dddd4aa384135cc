import type { ChangeKind, ChangeOptions, ChangeResult } from '../../caches/change.js';
import { Change } from '../../caches/change.js';
import type { Conditions } from '../../caches/conditions.js';
import { heldLease } from '../../caches/leases.js';
import { COUNTER_TYPE } from '../../caches/operations.js';
import type { WRITE_FIELDS, WriteOutcome } from '../../caches/writes.js';
import { headerText, STATUS_BY_OUTCOME } from '../../caches/writes.js';
import type { Values } from '../../fields/fields.js';
import { timeToLive } from '../../fields/units.js';
import type { LoadHooks } from '../../origin/store-answer.js';
import { Problem } from '../../support/problem.js';
import { after } from '../../support/streams.js';
import type { RequestContext } from '../routing/context.js';
import { readField, readQuery } from '../routing/query.js';
import { readBody } from '../transport/upload.js';
import { ENTRY_QUERIES } from './queries.js';
import { sendMiss, withValidators } from './replies.js';

// These functions translate a request into a Change, and its result into an answer.

/** The entry that a request names, with the conditions in its headers. */
export interface Target extends Conditions {
  ns: string;
  key: string;
}

type WriteQuery = Values<typeof WRITE_FIELDS> & { lease?: string };

function optionsOf(
  { request }: RequestContext,
  query: WriteQuery,
  { ifMatch, ifNoneMatch }: Conditions,
): ChangeOptions {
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
    lease: query.lease,
    ifMatch,
    ifNoneMatch,
  };
}

/** Stores the request's body, and passes the result to `answer`. A protocol may wrap the sink, to verify the body. */
export function receive(
  context: RequestContext,
  { ns, key }: Target,
  options: ChangeOptions,
  answer: (result: ChangeResult) => void,
  wrapSink?: LoadHooks['wrapSink'],
): void {
  const { registry, transport } = context.services;
  if (context.request.headers['content-range'] !== undefined)
    throw new Problem('invalid_header', 'Content-Range is not supported: send the whole value.');
  const change = new Change(registry, ns, 'put', key, options);
  readBody(
    context.http,
    (declared) => {
      const sink = change.openSink(declared, transport.inflight);
      return wrapSink === undefined ? sink : after(sink, (opened) => wrapSink(key, opened));
    },
    (value) => after(change.finish(value), answer),
  );
}

export function answerPut(context: RequestContext, url: string, target: Target): void {
  const options = optionsOf(context, readQuery(url, ENTRY_QUERIES.PUT), target);
  receive(context, target, options, (result) => sendPutResult(context, result));
}

export function sendPutResult({ http }: RequestContext, { outcome, etag }: ChangeResult): void {
  const headers = etag === undefined ? ['Larder-Not-Stored', outcome] : ['ETag', etag];
  http.send(STATUS_BY_OUTCOME[outcome as WriteOutcome], headers, outcome === 'replaced' ? undefined : '');
}

export function answerIncrement(context: RequestContext, url: string, target: Target): void {
  const query = readQuery(url, ENTRY_QUERIES.POST);
  if (query.increment === undefined) {
    const detail = 'POST is for counters, and needs ?increment=N. To store a value, use PUT.';
    throw new Problem('method_not_allowed', detail, ['Allow', Object.keys(ENTRY_QUERIES).join(', ')]);
  }
  const options = { ...optionsOf(context, query, target), contentType: undefined, contentEncoding: undefined };
  run(context, 'increment', target, { ...options, by: query.increment }, ({ count, etag, ttl }) =>
    context.http.send(200, withValidators(['Content-Type', COUNTER_TYPE], etag, ttl), `${count}`),
  );
}

export function answerTouch(context: RequestContext, url: string, target: Target): void {
  const query = readQuery(url, ENTRY_QUERIES.PATCH);
  const options = optionsOf(context, query, target);
  if (query.lease !== undefined) {
    const seconds = readField('invalid_parameter', 'ttl', ENTRY_QUERIES.GET.lease, query.ttl);
    heldLease(context.services.registry.find(target.ns), target.key, query.lease).renew(seconds);
    context.http.send(204, []);
    return;
  }
  run(context, 'touch', target, options, ({ outcome, etag, ttl }) =>
    outcome === 'missing' ? sendMiss(context, []) : context.http.send(204, withValidators([], etag, ttl)),
  );
}

export function answerDelete(context: RequestContext, url: string, target: Target): void {
  const { lease, ifTag } = readQuery(url, ENTRY_QUERIES.DELETE);
  const answer = (isRemoved: boolean) => context.http.send(204, ['Larder-Removed', `${isRemoved}`]);
  if (lease === undefined) {
    run(context, 'delete', target, { ...target, ifTag }, ({ outcome }) => answer(outcome === 'deleted'));
    return;
  }
  heldLease(context.services.registry.find(target.ns), target.key, lease).end();
  answer(false);
}

function run(
  { services, http }: RequestContext,
  kind: ChangeKind,
  { ns, key }: Target,
  options: ChangeOptions,
  answer: (result: ChangeResult) => void,
): void {
  http.follow(after(new Change(services.registry, ns, kind, key, options).run(), answer));
}
