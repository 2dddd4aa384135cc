import { setMaxListeners } from 'node:events';
import type { PeerReply } from '../../cluster/peer.js';
import { entryPathOf } from '../../cluster/peer.js';
import type { Shards } from '../../cluster/shards.js';
import { Problem } from '../../support/problem.js';
import type { RequestContext } from '../routing/context.js';
import { attributeFields, byteJson, valueField } from '../routing/json-entries.js';
import type { BatchItem } from './items.js';
import { isWrite } from './items.js';
import type { ResponseBudget } from './response-budget.js';
import { MISS, problemResult } from './results.js';

/** Items that are not sent by then are not sent at all. */
const DEADLINE_MS = 30_000;
const METHODS = { get: 'GET', head: 'HEAD', put: 'PUT', increment: 'POST', touch: 'PATCH', delete: 'DELETE' } as const;

/** Sends each item to its owner through the proxy. Items on one key keep their order; different keys overlap. */
export async function forwardBatch(
  context: RequestContext,
  shards: Shards,
  ns: string,
  items: BatchItem[],
  budget: ResponseBudget,
): Promise<string> {
  const indexesByKey = new Map<string, number[]>();
  for (const [index, { key }] of items.entries()) indexesByKey.set(key, [...(indexesByKey.get(key) ?? []), index]);
  const results: string[] = [];
  const deadline = performance.now() + DEADLINE_MS;
  const abandoned = new AbortController();
  setMaxListeners(0, abandoned.signal);
  const forget = context.http.onClose(() => abandoned.abort());
  const resultFor = async (item: BatchItem) => {
    // Writes that arrived whole take effect even if their sender has gone.
    const signal = isWrite(item.op) ? undefined : abandoned.signal;
    if (signal?.aborted || performance.now() > deadline)
      throw new Problem(
        'shard_down',
        'This item was not sent: the batch spent its time waiting for a server that is down.',
      );
    return forward(shards, ns, item, budget, signal);
  };
  await shards.overlap([...indexesByKey.values()], async (indexes) => {
    for (const index of indexes) results[index] = await resultFor(items[index]).catch(problemResult);
  });
  forget();
  return `[${results.join(',')}]`;
}

async function forward(
  shards: Shards,
  ns: string,
  { op, key, value, options }: BatchItem,
  budget: ResponseBudget,
  signal: AbortSignal | undefined,
): Promise<string> {
  const { ttl, expiry, priority, admit, tags, peek, contentType, contentEncoding, ifMatch, ifNoneMatch } = options;
  const reply = await shards.toOwner({
    method: METHODS[op],
    path: entryPathOf(ns, key),
    signal,
    query: {
      ttl,
      expiry,
      priority,
      admit,
      tags: tags?.join(','),
      peek,
      ifTag: options.ifTag,
      increment: op === 'increment' ? (options.by ?? 1) : undefined,
    },
    headers: {
      'content-type': contentType,
      'content-encoding': contentEncoding,
      'if-match': ifMatch?.toString(),
      'if-none-match': ifNoneMatch?.toString(),
    },
    body: value,
    checkLength(bytes, status) {
      if (status !== 200 || op !== 'get') return undefined;
      return budget.extend(bytes);
    },
  });
  const result = resultOf(op, reply);
  if (reply.status === 200 && op === 'get') budget.spend(result.length);
  return result;
}

function resultOf(op: BatchItem['op'], { status, headers, body, problem }: PeerReply): string {
  // A cache made by first writes may not have reached every shard.
  if (status === 404) return MISS;
  if (status >= 400)
    return problemResult(
      problem ?? new Problem('shard_down', `The server that owns this key did not answer (${status} from the proxy).`),
    );
  if (op === 'touch') return byteJson({ status });
  const { etag, 'larder-ttl': ttl, 'larder-removed': removed, 'larder-not-stored': notStored } = headers;
  const notes = byteJson({
    status,
    etag,
    ttl: ttl && Number(ttl),
    removed: removed && removed === 'true',
    notStored,
    cacheControl: headers['cache-control'],
  });
  if (status !== 200 || op === 'head') return notes;
  const attributes = { contentType: headers['content-type'], contentEncoding: headers['content-encoding'] };
  return `${notes.slice(0, -1)},${valueField(body.toString('latin1'))},${attributeFields(attributes)}}`;
}
