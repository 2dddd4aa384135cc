import { errorCode, messageOf, PROBLEM_CODES, Problem } from '../support/problem.js';

/** A request with this header is answered from the server's own store, and is not passed on. */
export const LOCAL_HEADER = 'larder-local';
/** A request with this header was sent to the owner of its keys. A server that disagrees refuses it, so none can loop. */
export const FORWARDED_HEADER = 'larder-forwarded';
/** This header asks /readyz for a heartbeat. It holds the digest of the last one, which spares sending the claims again. */
export const KNOWN_HEADER = 'larder-known';

/**
 * Records which server has taken which keys. For each list of ids, joined by commas, and each id in it, it names the
 * node that last had that id, and when. The times are only ever compared to tell a newer claim from an older one.
 */
export type Claims = Record<string, Record<number, [node: string, time: number]>>;

export interface Heartbeat {
  /** This changes whenever anything else in the heartbeat does, apart from `isStopping`. */
  digest: string;
  /** A random name for the process, by which a server finds itself among its peers. */
  instance: string;
  isStopping: boolean;
  /** The ids in its list of peers, and its own. */
  ids: string;
  id?: number;
  claims?: Claims;
}

export interface Caller {
  authorization?: string;
}

export function problemIn(body: Buffer): Problem | undefined {
  try {
    const { code, detail } = JSON.parse(body.toString());
    return PROBLEM_CODES.includes(code) ? new Problem(code, String(detail)) : undefined;
  } catch {
    return undefined;
  }
}

/** A stopping server keeps its port open this long after it says so, so that every peer has heard it. */
export const STOP_NOTICE_MS = 750;

export const inDoubt = (server: string): Problem =>
  new Problem(
    'shard_down',
    `This server and ${server} disagree about which owns the key. Give every server the same peers.`,
  );

export function cutOff({ url }: { url: string }, error: unknown): Problem {
  if (error instanceof Problem) return error;
  return new Problem(
    'shard_down',
    `${url} did not answer (${errorCode(error) ?? messageOf(error)}). A write may or may not have happened.`,
  );
}

export interface PeerRequest {
  method: 'GET' | 'PUT' | 'POST' | 'DELETE';
  path: string;
  query?: Record<string, string | string[] | number | boolean | undefined>;
  body?: string;
}

export type Reply = { status: number; body: Buffer };

/** Makes a request to this very server with no connection, so that it works while the port is closing too. */
export type LocalCall = (request: Omit<PeerRequest, 'query'> & { headers: Record<string, string> }) => Promise<Reply>;
