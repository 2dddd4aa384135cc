import type { FastifyInstance, FastifyRequest } from 'fastify';
import { COUNTER_TYPE } from '../../caches/operations.js';
import { anyText, described, objectSchema } from '../../fields/fields.js';
import { commonSchema, ENTRY_PATTERN, NS } from '../routing/route.js';
import { answer, noBody, problem, text } from '../routing/schemas.js';
import { ENTRY_QUERIES } from './queries.js';
import { serveEntry } from './serve.js';

const BYTES = { type: 'string', format: 'binary' };
/** Generators use the first type, and some of them know no wildcard. */
const ANY_BYTES = { 'application/octet-stream': { schema: BYTES }, '*/*': { schema: BYTES } };
const header = (description: string) => ({ ...text, description });
const ETag = header('Never reused for another value.');
const VALUE_HEADERS = {
  ETag,
  'Larder-TTL': header('Seconds left, if the entry expires.'),
  'Cache-Status': header('RFC 9211, on a cache with an origin.'),
};
const CONDITIONS = { 'If-Match': header('* or ETags.'), 'If-None-Match': header('* or ETags.') };
const RANGES = { Range: header('One range, such as bytes=0-99.'), 'If-Range': header('An ETag.') };
const FAILED_CONDITION = problem('A condition failed.');

const OPERATIONS = {
  GET: {
    operationId: 'getEntry',
    summary: 'Read a value',
    responses: {
      200: {
        description: 'The value, with the type and encoding it was given.',
        content: ANY_BYTES,
        headers: VALUE_HEADERS,
      },
      206: { description: 'The one byte range that was asked for.', content: ANY_BYTES },
      304: noBody('If-None-Match matches.'),
      416: problem('The range starts past the end.'),
      404: {
        ...problem('A miss, or no such cache.'),
        headers: { 'Larder-Lease': header('The token, if a lease was asked for.') },
      },
    },
  },
  HEAD: {
    operationId: 'headEntry',
    summary: 'Peek at an entry',
    responses: { 200: { ...noBody('It is there.'), headers: VALUE_HEADERS }, 404: noBody('It is not.') },
  },
  PUT: {
    operationId: 'putEntry',
    summary: 'Write a value',
    responses: {
      201: { ...noBody('Stored.'), headers: { ETag } },
      202: { ...noBody('Not stored.'), headers: { 'Larder-Not-Stored': header('admission or expired.') } },
      204: { ...noBody('Replaced.'), headers: { ETag } },
      409: problem('The lease is lost.'),
      412: FAILED_CONDITION,
      413: problem('The value is too large.'),
      507: problem('The disk is full, or has failed.'),
    },
  },
  POST: {
    operationId: 'incrementEntry',
    summary: 'Add to a counter, which starts from 0',
    responses: {
      200: { ...answer('The new count.', text, COUNTER_TYPE), headers: VALUE_HEADERS },
      409: problem('The value is not a decimal integer, or the result is out of range.'),
    },
  },
  PATCH: {
    operationId: 'touchEntry',
    summary: 'Set a new deadline, and keep the value',
    responses: { 204: { ...noBody('Set.'), headers: VALUE_HEADERS }, 404: problem('A miss.'), 412: FAILED_CONDITION },
  },
  DELETE: {
    operationId: 'deleteEntry',
    summary: 'Delete an entry',
    responses: {
      204: { ...noBody('It is gone.'), headers: { 'Larder-Removed': header('true or false.') } },
      412: FAILED_CONDITION,
    },
  },
};

/** Entries as Fastify routes. A request in the fast path reaches the same `serveEntry` without them. */
export function addEntryRoutes(app: FastifyInstance): void {
  const mount = new RegExp(`^(https?://[^/]*)?(/[^/]*){${app.prefix.split('/').filter(Boolean).length}}`, 'i');
  const handler = ({ larder: context, url }: FastifyRequest) =>
    context.http.attempt(() => serveEntry(context, url.replace(mount, '')));
  for (const method of ['HEAD', 'GET', 'PUT', 'POST', 'PATCH', 'DELETE'] as const) {
    const { responses, ...names } = OPERATIONS[method];
    const access = method === 'GET' || method === 'HEAD' ? 'read' : 'write';
    const ttlHeader = method === 'PUT' && { 'X-TTL': header('As ttl.') };
    app.route({
      method,
      url: ENTRY_PATTERN,
      exposeHeadRoute: false,
      // `serveEntry` checks for more, since a protocol has writes that readers may send.
      config: { access: 'read', swagger: { exposeHeadRoute: true } },
      schema: {
        ...names,
        tags: ['Entries'],
        params: objectSchema(
          { ...NS, key: described('1 to 1,024 bytes of UTF-8; slashes are allowed.', anyText, 'k') },
          ['ns', 'key'],
        ),
        querystring: objectSchema(ENTRY_QUERIES[method], method === 'POST' ? ['increment'] : []),
        headers: { type: 'object', properties: { ...CONDITIONS, ...ttlHeader, ...(method === 'GET' && RANGES) } },
        ...(method === 'PUT' && {
          body: {
            content: {
              'application/octet-stream': { schema: { ...BYTES, examples: ['hello'] } },
              'text/plain': { schema: { ...text, examples: ['hello'] } },
              '*/*': { schema: BYTES },
            },
          },
        }),
        ...commonSchema(access, responses),
      },
      handler,
    });
  }
  // The build tools' protocols use these methods.
  for (const method of ['PROPFIND', 'MKCOL', 'OPTIONS']) {
    if (!app.supportedMethods.includes(method)) app.addHttpMethod(method, { hasBody: true });
    app.route({
      method,
      url: ENTRY_PATTERN,
      config: { access: 'read' },
      schema: { hide: true },
      handler,
    });
  }
}
