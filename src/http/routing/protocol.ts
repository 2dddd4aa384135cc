import type { Registry } from '../../caches/registry.js';
import type { ProtocolName } from '../../caches/settings.js';
import type { LoadHooks } from '../../origin/store-answer.js';
import type { Problem } from '../../support/problem.js';
import type { Grant } from '../access/tokens.js';
import { percentDecode } from './query.js';

/** A refusal in the form that a tool understands. */
export interface Refusal {
  status: number;
  type: string;
  /** The body has one character for each byte. */
  body: string;
}

/** A build tool's requests, translated onto the operations on entries. `path` is decoded, and has no leading slash. */
export interface Protocol<Caller> extends LoadHooks {
  /** Returns whether the request is the tool's. Any other is served as on every cache. */
  knows(method: string, path: string, hasQuery: boolean): boolean;
  /** Whether any server of a cluster can answer the request, because it is about no entry. */
  namesNoEntry?(method: string, path: string): boolean;
  serve(context: Caller, ns: string, path: string): void;
  /** Returns undefined where the usual problem will do. `grant` is undefined if the caller was not authenticated. */
  refusalOf?(problem: Problem, method: string, grant?: Grant): Refusal | undefined;
  /** Whether a write token may do nothing but what `serve` lets it. */
  readonly guardsEntries?: boolean;
}

export interface InProtocol<Caller> {
  protocol: Protocol<Caller>;
  ns: string;
  path: string;
}

const CACHE_URL = /\/caches\/([^/?]+)\/+([^?]*)(\?)?/;

/** Returns the protocol that a request is in, if any. A tool whose base URL ends in a slash sends two. */
export function protocolFor<Caller>(
  protocols: Record<ProtocolName, Protocol<Caller>>,
  registry: Registry,
  method: string,
  url: string,
): InProtocol<Caller> | undefined {
  const [, written = '', rest = '', query] = CACHE_URL.exec(url) ?? [];
  const ns = percentDecode(written) ?? '';
  const name = registry.settingsOf(ns).protocol;
  const path = percentDecode(rest)?.replace(/^\/+/, '');
  if (name === undefined || ns === '' || path === undefined) return undefined;
  return protocols[name].knows(method, path, query !== undefined) ? { protocol: protocols[name], ns, path } : undefined;
}
