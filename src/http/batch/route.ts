import type { FastifyInstance } from 'fastify';
import { described, flag } from '../../fields/fields.js';
import type { Eventually } from '../../support/streams.js';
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
import { checkItem, runBatch } from './prepare.js';
import { ResponseBudget } from './response-budget.js';
import { DEFERRED } from './results.js';
import { runIndependent } from './run.js';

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
      context.http,
      body,
      (json) => run(context, ns, listIn(json), query.independent === true),
      context.shards && 'relay',
    );
  };
  return { shape, serve };
}

export function addBatchRoute(app: FastifyInstance, { shape, serve }: BatchRoute): void {
  app.route({ ...optionsOf(shape), handler: ({ larder: context }) => context.http.attempt(() => serve(context)) });
}

export interface ItemResult {
  status: number;
  value?: string;
  base64?: string;
}

/** Runs reads for a protocol that needs other entries than the one in its request. */
export async function resultsOf(context: RequestContext, ns: string, inputs: object[]): Promise<ItemResult[]> {
  const { services } = context;
  return runBatch(
    services,
    ns,
    readBatch(inputs, () => {}),
    (answer) => JSON.parse(answer.toString()),
  );
}

function run(context: RequestContext, ns: string, inputs: unknown[], independent: boolean): Eventually<void> {
  const { services, shards, http } = context;
  const check = (item: BatchItem) => {
    if (isWrite(item.op)) context.authorize(ns, 'write');
    checkItem(services, ns, item);
  };
  const headers = ['Content-Type', JSON_TYPE];
  const send = (answer: string | Uint8Array) => http.send(200, headers, answer);
  const budget = () => new ResponseBudget(services.config.maxBatchBytes, services.transport.inflight);
  if (independent && (shards !== undefined || !services.registry.isImmediate(ns))) {
    // Each item would wait, and the caller can have them wait side by side.
    headers.push('Larder-Batching', 'off');
    return send(`[${inputs.map(() => DEFERRED)}]`);
  }
  if (independent) return send(runIndependent(services, ns, readIndependent(inputs, check), budget()));
  if (inputs.some((input) => isWrite((input as BatchItem | null)?.op))) context.authorize(ns, 'write');
  const items = readBatch(inputs, check);
  return shards === undefined
    ? runBatch(services, ns, items, send)
    : forwardBatch(context, shards, ns, items, budget()).then(send);
}
