import { checkKey } from '../../store/key.js';
import { answerRead } from '../entries/reads.js';
import { receive } from '../entries/writes.js';
import type { RequestContext } from '../routing/context.js';
import { DEFAULT_TYPE } from '../routing/json-entries.js';
import type { Protocol } from '../routing/protocol.js';

const ENTRY = /^v1\/cache\/[^/]+$/;
/** If the type has a charset, Nx takes a 401 for a wrong endpoint. */
const TEXT = 'text/plain';

const headersOf = () => ['Content-Type', DEFAULT_TYPE];

/**
 * Implements Nx's self-hosted remote cache. Builds use what is under a hash unchecked, so the first value stays, and a
 * write token cannot remove it.
 */
export const nx: Protocol<RequestContext> = {
  guardsEntries: true,

  knows: (method, path) => ENTRY.test(path) && (method === 'GET' || method === 'PUT'),

  serve(context, ns, path) {
    const target = { ns, key: checkKey(path) };
    if (context.request.method === 'GET') {
      answerRead(context, { ...target, headersOf });
      return;
    }
    context.grant.requireLevel('write');
    receive(context, target, { ifNoneMatch: '*', admit: 'always' }, () => context.http.send(200, [], ''));
  },

  /** Nx fails the build on any status but these. */
  refusalOf({ status, code, message }, method, grant) {
    const body = Buffer.from(message).toString('latin1');
    if (status === 401 && !(grant?.isAnonymous && method === 'PUT')) return { status, type: TEXT, body };
    if (method === 'GET') return status >= 500 ? { status: 404, type: TEXT, body } : undefined;
    if (code === 'precondition_failed')
      return { status: 409, type: TEXT, body: 'This hash is stored already, and stays as it is.' };
    return { status: 403, type: TEXT, body };
  },
};
