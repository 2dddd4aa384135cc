import type { IncomingHttpHeaders } from 'node:http';
import { headerText } from '../../caches/writes.js';
import type { HeaderLines } from '../../origin/freshness.js';
import type { Attributes } from '../../store/attributes.js';
import { checkKey } from '../../store/key.js';
import { NONE } from '../../store/memory.js';
import { Problem } from '../../support/problem.js';
import { answerRead, isPeek } from '../entries/reads.js';
import { receive } from '../entries/writes.js';
import { JSON_TYPE, type RequestContext } from '../routing/context.js';
import { readJson } from '../routing/json-body.js';
import { byteJson, DEFAULT_TYPE } from '../routing/json-entries.js';
import type { Protocol } from '../routing/protocol.js';
import { methodNotAllowed, percentDecode, readField } from '../routing/query.js';

const ARTIFACTS = /^v8\/artifacts(\/[^/]+)?$/;
const METHODS = ['GET', 'HEAD', 'PUT', 'POST', 'OPTIONS'];
/** These `x-artifact-` headers come back with the artifact. They are stored as parameters of its content type. */
const ARTIFACT_HEADERS = ['duration', 'tag', 'sha', 'dirty-hash'];
const QUERY_BODY = { maxBytes: 2 ** 20, limitName: 'the limit for a query' };

function typeFor(headers: IncomingHttpHeaders | HeaderLines): string {
  const parameters = ARTIFACT_HEADERS.flatMap((name) => {
    const text = headers[`x-artifact-${name}`];
    return text === undefined ? [] : [`; ${name}=${encodeURIComponent(`${text}`)}`];
  });
  return readField('invalid_header', 'The x-artifact headers together', headerText, DEFAULT_TYPE + parameters.join(''));
}

function artifactHeadersIn({ contentType = '' }: Attributes): Map<string, string> {
  const pairs = [...contentType.matchAll(/; ([a-z-]+)=([^;]*)/g)].map(
    ([, name, text]) => [name, percentDecode(text) ?? ''] as const,
  );
  // The type may have been written by another client, and could spell a line break.
  return new Map(pairs.filter(([name, text]) => ARTIFACT_HEADERS.includes(name) && /^[\t -~\x80-\xff]+$/.test(text)));
}

function headersOf(attributes: Attributes): string[] {
  return [
    'Content-Type',
    DEFAULT_TYPE,
    ...[...artifactHeadersIn(attributes)].flatMap(([name, text]) => [`x-artifact-${name}`, text]),
  ];
}

const sendJson = (context: RequestContext, answer: unknown) =>
  context.http.send(200, ['Content-Type', JSON_TYPE], byteJson(answer));

/** Says which hashes are stored, for `--dry`. In a cluster they have many owners, so a 404 makes turbo ask for each. */
function answerQuery(context: RequestContext, ns: string): void {
  const { cluster, registry } = context.services;
  if (cluster !== undefined || registry.settingsOf(ns).origin !== undefined)
    throw new Problem('route_not_found', 'Other servers may have these hashes, so ask for each with HEAD.');
  readJson(context.http, QUERY_BODY, (json) => {
    const hashes = (json as { hashes?: unknown } | null)?.hashes;
    if (!Array.isArray(hashes) || hashes.some((hash) => typeof hash !== 'string'))
      throw new Problem('invalid_json', 'The body must be such as {"hashes":["abc"]}.');
    const cache = registry.require(ns);
    const describe = (hash: string) => {
      const slot = cache.peek(`v8/artifacts/${hash}`);
      if (slot === NONE) return null;
      const parameters = artifactHeadersIn(cache.store.typeOf(slot));
      const [tag, sha, dirtyHash] = ARTIFACT_HEADERS.slice(1).map((name) => parameters.get(name));
      return {
        size: cache.storage.lengthOf(slot),
        taskDurationMs: Number(parameters.get('duration')) || 0,
        tag,
        sha,
        dirtyHash,
      };
    };
    sendJson(context, Object.fromEntries(hashes.map((hash) => [hash, describe(hash)])));
  });
}

/** Implements Turborepo's remote cache. The team in the query is ignored, so each team needs a cache of its own. */
export const turborepo: Protocol<RequestContext> = {
  knows: (method, path) => ARTIFACTS.test(path) && METHODS.includes(method),

  namesNoEntry: (method, path) => method === 'POST' || method === 'OPTIONS' || path === 'v8/artifacts/status',

  contentTypeOf: (key, headers) => (ARTIFACTS.test(key) ? typeFor(headers) : undefined),

  serve(context, ns, path) {
    const { method, headers } = context.request;
    const target = { ns, key: checkKey(path) };
    if (method === 'OPTIONS') {
      context.http.send(200, ['Access-Control-Allow-Headers', 'Authorization'], '');
    } else if (method === 'POST') {
      if (path === 'v8/artifacts') answerQuery(context, ns);
      else if (path === 'v8/artifacts/events') sendJson(context, {});
      else throw methodNotAllowed(method, ['GET', 'HEAD', 'PUT']);
    } else if (method === 'PUT') {
      context.authorize(ns, 'write');
      const options = { contentType: typeFor(headers), admit: 'always' } as const;
      receive(context, target, options, () => context.http.send(200, ['Content-Type', JSON_TYPE], '{"urls":[]}'));
    } else if (path === 'v8/artifacts/status') {
      sendJson(context, { status: 'enabled' });
    } else {
      answerRead(context, { ...target, peek: isPeek(context, ns), headersOf });
    }
  },

  /** turbo shows the message of this shape. The code `forbidden` would make it stop reading too. */
  refusalOf({ status, code, message }, method) {
    const error = { code: code === 'forbidden' && method === 'PUT' ? 'read_only' : code, message };
    // turbo would wait seconds to try a read again, where a miss costs it nothing.
    return {
      status: status >= 500 && /GET|HEAD/.test(method) ? 404 : status,
      type: JSON_TYPE,
      body: byteJson({ error }),
    };
  },
};
