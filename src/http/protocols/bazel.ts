import { createHash } from 'node:crypto';
import type { Entry } from '../../caches/entry.js';
import { checkKey } from '../../store/key.js';
import { ExternalValue, LostValueError } from '../../store/storage.js';
import { bytesOf } from '../../store/store.js';
import { Reservation } from '../../support/inflight.js';
import { Problem } from '../../support/problem.js';
import type { Sink } from '../../support/streams.js';
import { MAX_BATCH_ITEMS } from '../batch/items.js';
import { resultsOf } from '../batch/route.js';
import type { Read } from '../entries/reads.js';
import { answerRead, isPeek, missInPlaceOfFailure } from '../entries/reads.js';
import { sendEntry } from '../entries/replies.js';
import { readConditions } from '../entries/serve.js';
import { receive, sendPutResult } from '../entries/writes.js';
import type { RequestContext } from '../routing/context.js';
import { DEFAULT_TYPE } from '../routing/json-entries.js';
import type { Protocol } from '../routing/protocol.js';
import { filesOfResult, filesOfTree } from './bazel-results.js';

const PATH = /^(.*\/)?(ac|cas)\/([0-9a-f]{64})$/;
const EMPTY_HASH = createHash('sha256').digest('hex');

/** Refuses a file whose SHA-256 is not its name. */
function wrapSink<Value>(key: string, sink: Sink<Value>): Sink<Value> {
  const [, , folder, name] = PATH.exec(key) ?? [];
  if (folder !== 'cas') return sink;
  const hash = createHash('sha256');
  return {
    neverWaits: sink.neverWaits,
    write(chunk, isDisposable) {
      hash.update(chunk);
      return sink.write(chunk, isDisposable);
    },
    finish() {
      const actual = hash.digest('hex');
      if (actual !== name)
        throw new Problem('digest_mismatch', `The body's SHA-256 is ${actual}, which is not its name.`);
      return sink.finish();
    },
    close: () => sink.close(),
  };
}

function unlessMalformed<Result>(parse: () => Result): Result | undefined {
  try {
    return parse();
  } catch {
    return undefined;
  }
}

/** Counts a use of every file that a result names, and returns whether they are all there. */
async function useFilesOf(context: RequestContext, ns: string, prefix: string, result: Buffer): Promise<boolean> {
  const itemsFor = (op: 'get' | 'head', hashes: string[]) =>
    [...new Set(hashes)]
      .filter((hash) => hash !== EMPTY_HASH)
      .map((hash) => ({ op, key: `${prefix}cas/${hash}`, ...(op === 'get' ? { peek: true } : { use: true }) }));
  const useAll = async (hashes: string[]) => {
    const items = itemsFor('head', hashes);
    for (let start = 0; start < items.length; start += MAX_BATCH_ITEMS) {
      const results = await resultsOf(context, ns, items.slice(start, start + MAX_BATCH_ITEMS));
      if (results.some(({ status }) => status !== 200)) return false;
    }
    return true;
  };
  // Other tools keep their own formats under ac/, and those name no files.
  const { files = [], trees = [] } = unlessMalformed(() => filesOfResult(result)) ?? {};
  if (!(await useAll([...files, ...trees]))) return false;
  for (const item of itemsFor('get', trees)) {
    const [{ status, value = '', base64 }] = await resultsOf(context, ns, [item]);
    const tree = base64 === undefined ? Buffer.from(value) : Buffer.from(base64, 'base64');
    const named = status === 200 ? unlessMalformed(() => filesOfTree(tree)) : undefined;
    if (named === undefined || !(await useAll(named))) return false;
  }
  return true;
}

/** Bazel takes a hit on a result as a promise that it can fetch the result's files later. */
async function sendResult(context: RequestContext, read: Read, prefix: string, entry: Entry, headers: string[]) {
  const { config, transport } = context.services;
  const { value } = entry;
  if (value.length > config.maxBatchBytes) return false;
  const reservation = new Reservation(transport.inflight);
  try {
    await reservation.growTo(value.length);
    const result = value instanceof ExternalValue ? await value.readAll() : Buffer.from(bytesOf(value));
    if (!(await useFilesOf(context, read.ns, prefix, result))) return false;
    sendEntry(context, { ...entry, value: result }, read, headers, () => {});
    return true;
  } catch (error) {
    if (error instanceof LostValueError) return false;
    throw error;
  } finally {
    reservation.release();
  }
}

/** Bazel's HTTP cache: files under cas/, named by their SHA-256, and the results of actions under ac/. */
export const bazel: Protocol<RequestContext> = {
  knows: (method, path, hasQuery) => !hasQuery && ['GET', 'HEAD', 'PUT'].includes(method) && PATH.test(path),

  namesNoEntry: (method, path) => method !== 'PUT' && path.endsWith(`cas/${EMPTY_HASH}`),

  wrapSink,

  serve(context, ns, path) {
    const { method, headers } = context.request;
    const [, prefix = '', folder, hash] = PATH.exec(path) as RegExpExecArray;
    const conditions = readConditions(headers);
    const target = { ns, key: checkKey(path), ...conditions };
    const read = { ...target, peek: isPeek(context, ns) };
    if (method === 'PUT') {
      context.authorize(ns, 'write');
      const options = { ...conditions, admit: 'always', isContentAddressed: folder === 'cas' } as const;
      receive(context, target, options, (result) => sendPutResult(context, result), wrapSink);
    } else if (folder === 'ac') {
      answerRead(context, { ...read, send: (entry, added) => sendResult(context, read, prefix, entry, added) });
    } else if (hash === EMPTY_HASH) {
      context.http.send(200, ['Content-Type', DEFAULT_TYPE], '');
    } else {
      answerRead(context, read);
    }
  },

  refusalOf: missInPlaceOfFailure,
};
