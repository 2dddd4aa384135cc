import type { Registry } from '../../caches/registry.js';
import type { ProtocolName } from '../../caches/settings.js';
import type { Problem } from '../../support/problem.js';
import { percentDecode } from './query.js';

/** A refusal in the form that a tool understands. */
export interface Refusal {
  status: number;
  type: string;
  /** One character a byte. */
  body: string;
}

/** A build tool's requests, translated onto the operations on entries. `path` is decoded, and has no leading slash. */
export interface Protocol<Caller> {
  /** Whether the request is the tool's. Any other is served as on every cache. */
  knows(method: string, path: string, hasQuery: boolean): boolean;
  serve(context: Caller, ns: string, path: string): void;
  /** Undefined where the usual problem will do. */
  refusalOf(problem: Problem, method: string): Refusal | undefined;
  /** Whether a write token may do nothing but what `serve` lets it. */
  readonly guardsEntries?: boolean;
}

export interface InProtocol<Caller> {
  protocol: Protocol<Caller>;
  ns: string;
  path: string;
}

const CACHE_URL = /\/caches\/([^/?]+)\/+([^?]*)(\?)?/;

/** The protocol that a request is in, if any. A tool whose base URL ends in a slash sends two. */
export function protocolFor<Caller>(
  protocols: Record<ProtocolName, Protocol<Caller>>,
  registry: Registry,
  method: string,
  url: string,
): InProtocol<Caller> | undefined {
  const [, written = '', rest = '', query] = CACHE_URL.exec(url) ?? [];
  const cache = registry.find(percentDecode(written) ?? '');
  const path = percentDecode(rest)?.replace(/^\/+/, '');
  const protocol = cache?.settings.protocol && protocols[cache.settings.protocol];
  if (cache === undefined || path === undefined || !protocol?.knows(method, path, query !== undefined))
    return undefined;
  return { protocol, ns: cache.name, path };
}
