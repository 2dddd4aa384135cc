import type { Entry } from '../../caches/entry.js';
import { writtenAt } from '../../caches/listing.js';
import { checkKey } from '../../store/key.js';
import { NONE } from '../../store/memory.js';
import { answerRead, isPeek, missInPlaceOfFailure } from '../entries/reads.js';
import { readConditions } from '../entries/serve.js';
import { answerDelete, answerPut } from '../entries/writes.js';
import type { RequestContext } from '../routing/context.js';
import type { Protocol } from '../routing/protocol.js';

const FOLDER_METHODS = ['PROPFIND', 'MKCOL', 'OPTIONS'];
const ENTRY_METHODS = ['GET', 'HEAD', 'PUT', 'DELETE'];

/** Returns the request's own path, with all that XML or a URL could misread escaped. */
const hrefOf = ({ request }: RequestContext) =>
  (request.url as string)
    .split('?')[0]
    .replace(/[^\w/%.~-]/g, (char) => `%${char.charCodeAt(0).toString(16).padStart(2, '0')}`);

/** Describes an entry, or without one a folder. Every path that ends in a slash is a folder with nothing listed in it. */
function sendProperties(context: RequestContext, modified: Date, entry?: Entry): void {
  const etag = entry?.etag === undefined ? '' : `<D:getetag>${entry.etag}</D:getetag>`;
  const kind = entry
    ? `<D:resourcetype/><D:getcontentlength>${entry.value.length}</D:getcontentlength>${etag}`
    : '<D:resourcetype><D:collection/></D:resourcetype>';
  const properties = `<D:prop>${kind}<D:getlastmodified>${modified.toUTCString()}</D:getlastmodified></D:prop>`;
  const response = `<D:href>${hrefOf(context)}</D:href><D:propstat>${properties}<D:status>HTTP/1.1 200 OK</D:status></D:propstat>`;
  const xml = `<?xml version="1.0" encoding="utf-8"?><D:multistatus xmlns:D="DAV:"><D:response>${response}</D:response></D:multistatus>`;
  context.http.send(207, ['Content-Type', 'application/xml; charset=utf-8'], xml);
}

function answerPropfind(context: RequestContext, ns: string, path: string): void {
  const { registry } = context.services;
  const now = new Date(registry.time.now() - registry.time.aheadMs);
  if (path === '' || path.endsWith('/')) {
    sendProperties(context, now);
    return;
  }
  const send = async (entry: Entry) => {
    const cache = registry.require(ns);
    const slot = cache.peek(path);
    sendProperties(context, slot === NONE ? now : new Date(writtenAt(cache, slot) * 1000), entry);
    return true;
  };
  answerRead(context, { ns, key: checkKey(path), peek: isPeek(context, ns), send });
}

/** Implements as much of WebDAV as sccache uses through OpenDAL. */
export const webdav: Protocol<RequestContext> = {
  knows: (method, _path, hasQuery) => FOLDER_METHODS.includes(method) || (ENTRY_METHODS.includes(method) && !hasQuery),

  namesNoEntry: (method, path) =>
    FOLDER_METHODS.includes(method) && (method !== 'PROPFIND' || path === '' || path.endsWith('/')),

  serve(context, ns, path) {
    const { method, headers } = context.request;
    if (method === 'PUT' || method === 'DELETE' || method === 'MKCOL') context.authorize(ns, 'write');
    const target = () => ({ ns, key: checkKey(path), ...readConditions(headers) });
    if (method === 'PROPFIND') answerPropfind(context, ns, path);
    else if (method === 'MKCOL') context.http.send(201, [], '');
    else if (method === 'OPTIONS')
      context.http.send(200, ['DAV', '1', 'Allow', [...ENTRY_METHODS, ...FOLDER_METHODS].join(', ')], '');
    // A 202 for a key that the policy has not seen would make sccache read-only.
    else if (method === 'PUT') answerPut(context, '?admit=always', target());
    else if (method === 'DELETE') answerDelete(context, '', target());
    else answerRead(context, { ...target(), peek: isPeek(context, ns) });
  },

  /** sccache does not start unless its first read is a hit or a miss. */
  refusalOf: missInPlaceOfFailure,
};
