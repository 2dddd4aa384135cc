import { writtenAt } from '../../caches/listing.js';
import { checkKey } from '../../store/key.js';
import { NONE } from '../../store/memory.js';
import { Problem } from '../../support/problem.js';
import { answerRead } from '../entries/reads.js';
import { sendMiss } from '../entries/replies.js';
import { readConditions } from '../entries/serve.js';
import { answerDelete, answerPut } from '../entries/writes.js';
import type { RequestContext } from '../routing/context.js';
import type { Protocol } from '../routing/protocol.js';
import { PROBLEM_TYPE, problemBody } from '../transport/refusals.js';

const FOLDER_METHODS = ['PROPFIND', 'MKCOL', 'OPTIONS'];
const ENTRY_METHODS = ['GET', 'HEAD', 'PUT', 'DELETE'];

/** The request's own path, with all that XML or a URL could misread escaped. */
const hrefOf = ({ request }: RequestContext) =>
  (request.url as string)
    .split('?')[0]
    .replace(/[^\w/%.~-]/g, (char) => `%${char.charCodeAt(0).toString(16).padStart(2, '0')}`);

/** There are no folders, so every path that ends in a slash is one, with nothing listed in it. */
function sendProperties(context: RequestContext, ns: string, path: string): void {
  const cache = context.services.registry.require(ns);
  const isFolder = path === '' || path.endsWith('/');
  const slot = isFolder ? NONE : cache.peek(path);
  if (!isFolder && slot === NONE) {
    sendMiss(context, []);
    return;
  }
  const modified = new Date(isFolder ? cache.clock.calendar() : writtenAt(cache, slot) * 1000);
  const kind = isFolder
    ? '<D:resourcetype><D:collection/></D:resourcetype>'
    : `<D:resourcetype/><D:getcontentlength>${cache.storage.lengthOf(slot)}</D:getcontentlength><D:getetag>${cache.etagOf(slot)}</D:getetag>`;
  const properties = `<D:prop>${kind}<D:getlastmodified>${modified.toUTCString()}</D:getlastmodified></D:prop>`;
  const response = `<D:href>${hrefOf(context)}</D:href><D:propstat>${properties}<D:status>HTTP/1.1 200 OK</D:status></D:propstat>`;
  const xml = `<?xml version="1.0" encoding="utf-8"?><D:multistatus xmlns:D="DAV:"><D:response>${response}</D:response></D:multistatus>`;
  context.send(207, ['Content-Type', 'application/xml; charset=utf-8'], xml);
}

/** As much of WebDAV as sccache uses, through OpenDAL. */
export const webdav: Protocol<RequestContext> = {
  knows: (method, _path, hasQuery) => FOLDER_METHODS.includes(method) || (ENTRY_METHODS.includes(method) && !hasQuery),

  serve(context, ns, path) {
    const { method, headers } = context.request;
    if (method === 'PUT' || method === 'DELETE' || method === 'MKCOL') context.grant.requireLevel('write');
    const target = () => ({ ns, key: checkKey(path), conditions: readConditions(headers) });
    if (method === 'PROPFIND') sendProperties(context, ns, path);
    else if (method === 'MKCOL') context.send(201, [], '');
    else if (method === 'OPTIONS')
      context.send(200, ['DAV', '1', 'Allow', [...ENTRY_METHODS, ...FOLDER_METHODS].join(', ')], '');
    // A 202 for a key that the policy has not seen would make sccache read-only.
    else if (method === 'PUT') answerPut(context, '?admit=always', target());
    else if (method === 'DELETE') answerDelete(context, '', target());
    else answerRead(context, { ...target(), peek: method === 'HEAD' });
  },

  /** sccache does not start unless its first read is a hit or a miss. */
  refusalOf: (problem, method) =>
    method === 'GET' && problem.status >= 500
      ? { status: 404, type: PROBLEM_TYPE, body: problemBody(new Problem('key_not_found', problem.message)) }
      : undefined,
};
