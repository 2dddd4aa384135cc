import type { IncomingHttpHeaders } from 'node:http';
import type { Conditions } from '../../caches/conditions.js';
import { etagList } from '../../caches/conditions.js';
import type { Cluster } from '../../cluster/cluster.js';
import type { Values } from '../../fields/fields.js';
import { checkKey } from '../../store/key.js';
import { Problem } from '../../support/problem.js';
import type { RequestContext } from '../routing/context.js';
import { methodNotAllowed, percentDecode, readCacheName, readField, readQuery } from '../routing/query.js';
import { servesFolder } from './folders.js';
import { routeToOwner } from './forward.js';
import { ENTRY_QUERIES } from './queries.js';
import { answerRead } from './reads.js';
import { answerDelete, answerIncrement, answerPut, answerTouch } from './writes.js';

const PREFIX = '/caches/';
const ENTRY_PATH = /^\/[^/]*\/([^/?]*)\/([^?]*)/;
const WRITES = new Map<string | undefined, typeof answerPut>([
  ['PUT', answerPut],
  ['POST', answerIncrement],
  ['PATCH', answerTouch],
  ['DELETE', answerDelete],
]);
const NO_CONDITIONS: Conditions = {};

/** Returns whether a URL is an entry's, in the plain spelling that needs no router. */
export function isEntryUrl(url: string): boolean {
  if (!url.startsWith(PREFIX)) return false;
  const slash = url.indexOf('/', PREFIX.length);
  return slash >= 0 && url.lastIndexOf('?', slash) < 0;
}

/** Serves /caches/:ns/:key to a caller whom the gate has admitted. It throws what it does not answer. */
export function serveEntry(context: RequestContext, url: string): void {
  const { cluster } = context;
  if (cluster === undefined) serveHere(context, url);
  else serveInCluster(context, cluster, url);
}

function serveInCluster(context: RequestContext, cluster: Cluster, url: string): void {
  const [, name, rest] = ENTRY_PATH.exec(url) ?? [];
  const [ns, key] = [percentDecode(name ?? ''), percentDecode(rest ?? '')];
  const tool = context.inProtocol(url);
  const namesNoEntry = tool?.protocol.namesNoEntry?.(context.request.method as string, tool.path);
  if (!ns || !key || namesNoEntry) {
    serveHere(context, url);
    return;
  }
  context.authorize(readCacheName(ns), 'read');
  routeToOwner(context, cluster, url, ns, key, () => serveHere(context, url));
}

function serveHere(context: RequestContext, url: string): void {
  const { request, services } = context;
  const { method } = request;
  const write = method === 'GET' ? undefined : WRITES.get(method);
  const nameStart = url.indexOf('/', 1) + 1;
  const keyStart = url.indexOf('/', nameStart) + 1;
  const queryStart = url.indexOf('?', keyStart);
  const written = url.slice(nameStart, keyStart - 1);
  const cache = services.registry.find(written) ?? services.registry.find(percentDecode(written) ?? '');

  const { protocol } = cache?.settings ?? services.registry.defaultSettings;
  const tool = protocol === undefined ? undefined : context.inProtocol(url);
  if (tool !== undefined) {
    context.authorize(cache?.name ?? readCacheName(tool.ns), 'read');
    tool.protocol.serve(context, tool.ns, tool.path);
    return;
  }
  const ns = cache?.name ?? readCacheName(percentDecode(written) ?? written);
  context.authorize(ns, write === undefined ? 'read' : 'write');
  const decoded = percentDecode(queryStart < 0 ? url.slice(keyStart) : url.slice(keyStart, queryStart));
  if (decoded === undefined) throw badlyEncodedKey();
  const key = checkKey(decoded);
  const conditions = readConditions(request.headers);

  if (url.endsWith('/:') && queryStart < 0 && servesFolder(context, ns, key)) return;
  if (method === 'GET' || method === 'HEAD') {
    const { peek = false, lease, ifTag }: Values<typeof ENTRY_QUERIES.GET> = readQuery(url, ENTRY_QUERIES[method]);
    if (lease !== undefined) context.authorize(ns, 'write');
    if (lease !== undefined && peek) throw new Problem('invalid_parameter', 'Give either peek or lease, not both.');
    answerRead(context, {
      ns,
      key,
      ifMatch: conditions.ifMatch,
      ifNoneMatch: conditions.ifNoneMatch,
      peek: peek || method === 'HEAD',
      lease,
      ifTag,
    });
  } else if (write !== undefined) {
    write(context, url, { ns, key, ifMatch: conditions.ifMatch, ifNoneMatch: conditions.ifNoneMatch });
  } else {
    throw methodNotAllowed(method, Object.keys(ENTRY_QUERIES));
  }
}

export function badlyEncodedKey(): Problem {
  return new Problem('invalid_key', 'The key is not percent-encoded UTF-8. Write a % as %25.');
}

export function readConditions({ 'if-match': ifMatch, 'if-none-match': ifNoneMatch }: IncomingHttpHeaders): Conditions {
  if (ifMatch === undefined && ifNoneMatch === undefined) return NO_CONDITIONS;
  return {
    ifMatch: ifMatch === undefined ? undefined : readField('invalid_header', 'If-Match', etagList, ifMatch),
    ifNoneMatch:
      ifNoneMatch === undefined ? undefined : readField('invalid_header', 'If-None-Match', etagList, ifNoneMatch),
  };
}
