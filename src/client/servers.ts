import { LarderConnectionError, LarderError } from './errors.js';
import { FetchTransport } from './fetch-transport.js';
import { membersOf, positionOf, Ring } from './ring.js';
import { net } from './runtime.js';
import { Server } from './server.js';
import { SocketTransport } from './socket-transport.js';
import type { Answer, HttpRequest } from './transport.js';
import type { ClientOptions } from './types.js';

/** A server that restarts leaves more than one dead connection behind. */
export const MAX_REPEATS = 3;
const IDLE_MS = 4000;
/** A stopping server of a cluster closes idle connections after a second, and no request should meet one as it closes. */
const CLUSTER_IDLE_MS = 750;

/** Receives an answer, or an error. `wasClosed` says that the connection ended before any answer. */
export type Reply = (answer: Answer | undefined, error?: LarderError, wasClosed?: boolean) => void;

/** The servers that a client was given: one, or those of a cluster. */
export class Servers {
  readonly all: Server[];
  isClosed = false;
  private readonly byId = new Map<number, Server>();
  private readonly ring?: Ring;
  private isBehindBalancer = false;

  constructor(
    { url = 'http://127.0.0.1:8080', token, ca, fetch: fetcher = net ? undefined : fetch }: ClientOptions,
    timeoutMs: number,
  ) {
    const members = membersOf(
      Array.isArray(url) ? url.map((item) => (item instanceof URL ? item.href : item)) : [`${url}`],
    );
    this.all = members.map((member) => {
      const address = addressOf(member.url);
      const idleMs = members.length > 1 ? CLUSTER_IDLE_MS : IDLE_MS;
      const transport = fetcher ? new FetchTransport(address, fetcher) : new SocketTransport(address, ca, idleMs);
      const server = new Server(address, transport, token, timeoutMs);
      this.byId.set(member.id, server);
      return server;
    });
    if (members.length === 0 || this.byId.size < members.length)
      throw new LarderError('invalid_parameter', 'url must list at least one server, and give no two the same id.');
    if (members.length > 1) this.ring = new Ring([...this.byId.keys()]);
  }

  /** Whether the client was given a cluster's servers, and so sends each key to its owner. */
  get hasRing(): boolean {
    return this.ring !== undefined;
  }

  /** This is also true of a cluster behind one address, once it has answered a batch. */
  get isCluster(): boolean {
    return this.hasRing || this.isBehindBalancer;
  }

  noteBatchAnswer({ headers }: Answer): void {
    this.isBehindBalancer = headers['larder-cluster'] !== undefined;
  }

  ownerOf(cache: string, key: string): Server {
    return this.ring === undefined ? this.all[0] : (this.byId.get(this.ring.ownerAt(positionOf(cache, key))) as Server);
  }

  /**
   * Sends a request to `first`. If it cannot be reached, the next server takes the request, and forwards it or refuses
   * it. `reply` may be called before this returns. The returned function abandons the request.
   */
  send(first: Server, request: HttpRequest, reply: Reply): () => void {
    const { all } = this;
    let index = all.indexOf(first);
    let others = all.length - 1;
    let repeats = request.isRepeatable ? MAX_REPEATS : 0;
    let abandon = () => {};
    const tryNext = (error: LarderError) => {
      if (others-- === 0) return reply(undefined, error);
      index = (index + 1) % all.length;
      attempt();
    };
    const attempt = (): void => {
      const server = all[index];
      if (server.isDown) {
        tryNext(server.downError);
        return;
      }
      abandon = server.send(request, {
        onAnswer: reply,
        onFailure(cause, how) {
          if (how === 'closed' && repeats-- > 0) attempt();
          else if (how === 'unsent') tryNext(failureOf(server, cause));
          else reply(undefined, failureOf(server, cause), how === 'closed');
        },
      });
    };
    if (this.isClosed) reply(undefined, new LarderConnectionError('unreachable', 'The client is closed.'));
    else attempt();
    return () => abandon();
  }

  close(): void {
    this.isClosed = true;
    for (const server of this.all) server.close();
  }
}

function addressOf(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url !== undefined && /^https?:$/.test(url.protocol)) return url;
  throw new LarderError(
    'invalid_parameter',
    'url must be an http or https address, such as http://127.0.0.1:8080, or a list of them.',
  );
}

function failureOf({ origin }: Server, cause: unknown): LarderError {
  if (cause instanceof LarderError) return cause;
  const { code, message } = (cause ?? {}) as NodeJS.ErrnoException;
  return new LarderConnectionError('unreachable', `Cannot reach ${origin}: ${message || code}`, undefined, { cause });
}
