import type { FastifyInstance } from 'fastify';
import type { Cache } from '../../caches/cache.js';
import { described, flag } from '../../fields/fields.js';
import { NONE } from '../../store/memory.js';
import { after } from '../../support/streams.js';
import type { RequestContext } from '../routing/context.js';
import { JSON_TYPE } from '../routing/context.js';
import { readJson } from '../routing/json-body.js';
import type { RouteShape } from '../routing/route.js';
import { optionsOf, targetReaderOf } from '../routing/route.js';
import { answer, BATCH_RESULTS } from '../routing/schemas.js';
import type { AppSettings } from '../routing/services.js';
import { forwardBatch } from './forwarding.js';
import type { BatchItem } from './items.js';
import { BATCH_SCHEMA, isWrite, listIn, readBatch, readIndependent } from './items.js';
import { runOnDisk } from './on-disk.js';
import { ResponseBudget } from './response-budget.js';
import { DEFERRED } from './results.js';
import { runBatch, runIndependent } from './run.js';

export const BATCH_URL = '/batch';

const QUERY = {
  independent: described(
    'No item fails or holds up another. One that is wrong, large or has to wait is deferred: it is not run, and is to be sent alone.',
    flag,
  ),
};

export interface BatchRoute {
  shape: RouteShape<typeof QUERY>;
  /** Serves a caller whom the gate has admitted. It throws what it does not answer. */
  serve(context: RequestContext): void;
}

export function batchRoute({ maxBatchBytes }: AppSettings): BatchRoute {
  const body = { schema: BATCH_SCHEMA, maxBytes: maxBatchBytes, limitName: 'maxBatchBytes' };
  const shape: RouteShape<typeof QUERY> = {
    query: QUERY,
    method: 'POST',
    url: BATCH_URL,
    access: 'read',
    operationId: 'batch',
    tag: 'Operations',
    summary: 'Run up to 1,000 entry operations in order; all but get and head need write access',
    ns: 'required',
    body,
    responses: { 200: answer('A result for each item, as its single request would give.', BATCH_RESULTS) },
  };
  const readTarget = targetReaderOf(shape);
  const serve = (context: RequestContext) => {
    const { ns, query } = readTarget(context);
    readJson(
      context,
      body,
      (json) => run(context, ns, listIn(json), query.independent === true),
      context.shards && 'relay',
    );
  };
  return { shape, serve };
}

export function addBatchRoute(app: FastifyInstance, { shape, serve }: BatchRoute): void {
  app.route({ ...optionsOf(shape), handler: ({ larder: context }) => context.attempt(() => serve(context)) });
}

function run(context: RequestContext, ns: string, inputs: unknown[], independent: boolean): void {
  const { services, shards, grant } = context;
  const check = ({ op, key, value, options }: BatchItem) => {
    if (isWrite(op)) grant.requireLevel('write');
    if (op === 'touch') services.registry.checkTouch(ns, options);
    if (op === 'put' || op === 'increment') services.registry.checkWrite(ns, key, value?.length ?? 0, options);
  };
  const headers = ['Content-Type', JSON_TYPE];
  const send = (answer: string | Uint8Array) => context.send(200, headers, answer);
  const budget = new ResponseBudget(context, shards && 'relay');
  const isOnDisk = services.registry.isOnDisk(ns);
  if (independent && (shards !== undefined || isOnDisk)) {
    // Each item would wait for another server or for the disk, which the caller can have them do side by side.
    headers.push('Larder-Batching', 'off');
    send(`[${inputs.map(() => DEFERRED)}]`);
  } else if (independent) {
    send(runIndependent(services, ns, readIndependent(inputs, check), budget));
  } else {
    if (inputs.some((input) => isWrite((input as BatchItem | null)?.op))) grant.requireLevel('write');
    const items = readBatch(inputs, check);
    const runHere = () => after(runBatch(services, ns, items, budget), send);
    if (shards !== undefined) context.follow(forwardBatch(context, shards, ns, items, budget).then(send));
    else if (isOnDisk) context.follow(runOnDisk(services, ns, items, budget).then(send));
    else if (context.transport.inflight.hasCapacity(Infinity)) context.follow(runHere());
    // The wait comes first: an answer cannot be refused once its work is done.
    else context.follow(after(budget.reserve(likelyAnswerBytes(services.registry.find(ns), items)), runHere));
  }
}

const RESULT_BYTES = 128;

function likelyAnswerBytes(cache: Cache | undefined, items: BatchItem[]): number {
  const written = new Map<string, number>();
  let bytes = items.length * RESULT_BYTES;
  for (const { op, key, value } of items) {
    if (value !== undefined) written.set(key, value.length);
    const slot = op === 'get' ? (cache?.peek(key, Infinity) ?? NONE) : NONE;
    if (op === 'get') bytes += written.get(key) ?? (slot === NONE ? 0 : (cache as Cache).store.valueLengthOf(slot));
  }
  return bytes;
}
