import type { ProtocolName } from '../../caches/settings.js';
import type { RequestContext } from '../routing/context.js';
import type { Protocol } from '../routing/protocol.js';
import { bazel } from './bazel.js';
import { nx } from './nx.js';
import { turborepo } from './turborepo.js';
import { webdav } from './webdav.js';

export const PROTOCOL_BY_NAME: Record<ProtocolName, Protocol<RequestContext>> = { turborepo, nx, webdav, bazel };
