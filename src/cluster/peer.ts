import type { Problem } from '../support/problem.js';
import type { Eventually } from '../support/streams.js';

/** A request that carries this header is for the server that gets it alone. */
export const HOP_HEADER = 'larder-local';

/** A HEAD of an entry with this header asks only whether it has reached the server with that id: 204, or 421. */
export const PROBE_HEADER = 'larder-probe';

export interface Caller {
  authorization?: string;
}

export interface PeerRequest {
  method: 'GET' | 'HEAD' | 'PUT' | 'POST' | 'PATCH' | 'DELETE';
  path: string;
  query?: Record<string, string | string[] | number | boolean | undefined>;
  headers?: Record<string, string | undefined>;
  body?: Buffer | string;
  signal?: AbortSignal;
  /** Whether it does no harm to send it twice. By default, all but a POST. */
  isRepeatable?: boolean;
  /** How long to keep trying a server that is down. */
  maxWaitMs?: number;
  /** Throws to refuse an answer before its body is read, or gives a promise to hold it up. */
  checkLength?(bytes: number, status: number): Eventually<void>;
}

export interface PeerReply {
  status: number;
  headers: Record<string, string | undefined>;
  body: Buffer;
  problem?: Problem;
}

export const entryPathOf = (ns: string, key: string): string => `/caches/${ns}/${encodeURIComponent(key)}`;
