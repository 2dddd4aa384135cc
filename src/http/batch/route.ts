import type { FastifyInstance } from 'fastify';
import { FORWARDED_HEADER } from '../../cluster/messages.js';
import { described, flag } from '../../fields/fields.js';
import type { Eventually } from '../../support/streams.js';
import type { RequestContext } from '../routing/context.js';
import { JSON_TYPE } from '../routing/context.js';
import { readJson } from '../routing/json-body.js';
import type { RouteShape } from '../routing/route.js';
import { optionsOf, targetReaderOf } from '../routing/route.js';
import { answer, BATCH_RESULTS } from '../routing/schemas.js';
import type { AppSettings } from '../routing/services.js';
import type { Batch } from './forwarding.js';
import { runInCluster } from './forwarding.js';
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
      context.cluster && 'forward',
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

/** Runs reads for a protocol that needs other entries than the one in its request. They may have other owners. */
export async function resultsOf(context: RequestContext, ns: string, inputs: object[]): Promise<ItemResult[]> {
  const { cluster } = context.services;
  const batch = checkedBatch(context, ns, inputs, false);
  const parse = (answer: Buffer): ItemResult[] => JSON.parse(answer.toString());
  return (
    (await (cluster ? runInCluster(context, cluster, batch, parse, false) : batch.runHere(parse))) ?? [{ status: 503 }]
  );
}

function run(context: RequestContext, ns: string, inputs: unknown[], independent: boolean): Eventually<void> {
  const { services, http, request } = context;
  const headers = ['Content-Type', JSON_TYPE];
  const send = (answer: string | Uint8Array) => http.send(200, headers, answer);
  if (independent && !services.registry.isImmediate(ns)) {
    // Each item would wait for the disk, and the caller can have them wait side by side.
    headers.push('Larder-Batching', 'off');
    return send(`[${inputs.map(() => DEFERRED)}]`);
  }
  const batch = checkedBatch(context, ns, inputs, independent);
  const isForwarded = services.cluster !== undefined && request.headers[FORWARDED_HEADER] !== undefined;
  const cluster = isForwarded ? services.cluster : context.cluster;
  if (independent && cluster !== undefined) headers.push('Larder-Cluster', 'true');
  return cluster === undefined ? batch.runHere(send) : runInCluster(context, cluster, batch, send, isForwarded);
}

/** Unless a batch is independent, this throws if any of its items is wrong. */
function checkedBatch(context: RequestContext, ns: string, inputs: unknown[], independent: boolean): Batch {
  const { services } = context;
  const check = (item: BatchItem) => {
    if (isWrite(item.op)) context.authorize(ns, 'write');
    checkItem(services, ns, item);
  };
  const pick = <Item>(all: Item[], indexes?: number[]) => indexes?.map((i) => all[i]) ?? all;
  if (independent) {
    const budget = new ResponseBudget(services.config.maxBatchBytes, services.transport.inflight);
    const runHere: Batch['runHere'] = (use, indexes) =>
      use(runIndependent(services, ns, readIndependent(pick(inputs, indexes), check), budget));
    return { ns, inputs, independent, runHere };
  }
  const mayWrite = context.isAuthorized(ns, 'write');
  if (!mayWrite && inputs.some((input) => isWrite((input as BatchItem | null)?.op))) context.authorize(ns, 'write');
  const items = readBatch(inputs, check);
  return { ns, inputs, independent, runHere: (use, indexes) => runBatch(services, ns, pick(items, indexes), use) };
}
