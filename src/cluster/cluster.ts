import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Agent } from 'undici';
import { errorCode, messageOf, PROBLEM_CODES, Problem } from '../support/problem.js';
import { ConcurrencyLimit } from './concurrency-limit.js';
import { greetingConnector } from './greeting.js';
import { PauseDetector } from './pause-detector.js';
import type { Caller, PeerReply, PeerRequest } from './peer.js';
import { HOP_HEADER } from './peer.js';

/** How long a call waits for a server that is down or silent. deploy/haproxy.cfg gives entries the same. */
const MAX_WAIT_MS = 15_000;
const RETRY_MS = 200;
/** Shorter than a stopping server keeps idle connections. */
const IDLE_MS = 500;
const CONNECT_TIMEOUT_MS = 2000;
/** For work over a whole cache, and for what the proxy itself may wait for. */
const LONG_ANSWER_MS = 30_000;
const AGENT_TIMES = { keepAliveTimeout: IDLE_MS, bodyTimeout: LONG_ANSWER_MS };
/** The request never left. */
const UNREACHED = /^(ECONNREFUSED|EHOSTUNREACH|ENETUNREACH|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT)$/;
const CUT_OFF = /^(ECONNRESET|EPIPE|UND_ERR_SOCKET)$/;

/** The way to the other servers and the proxy. Which server owns a key is the proxy's business alone. */
export class Cluster {
  /** Tells this process from every other, when a request comes back to it through the proxy. */
  readonly id = randomUUID();
  readonly overlap = new ConcurrencyLimit();
  readonly pauses = new PauseDetector();
  private readonly agent = new Agent({ ...AGENT_TIMES, connectTimeout: CONNECT_TIMEOUT_MS });
  /** For calls to a peer that cannot be sent twice. */
  private readonly carefulAgent = new Agent({ ...AGENT_TIMES, connect: greetingConnector(CONNECT_TIMEOUT_MS) });
  private turns = 0;
  /** Calls under way that need the other servers: whole ones, and this server's parts of those that a server passed on. */
  private readonly relays = { whole: 0, part: 0 };
  private isLeaving = false;

  constructor(
    readonly peers: string[],
    readonly proxy: string,
  ) {}

  /** Counts a call that needs the other servers, until the function it returns is called. */
  beginRelay(kind: 'whole' | 'part'): () => void {
    const { relays } = this;
    // A part may be what one of this server's own calls is waiting for.
    if (this.isLeaving && (kind === 'whole' || relays.whole === 0))
      throw new Problem('shutting_down', 'The server is stopping. Ask another.');
    this.pauses.checkAwake();
    relays[kind]++;
    return () => relays[kind]--;
  }

  /** Those calls need this server's own port too, so they must end before it closes. */
  async finishRelays(withinMs: number): Promise<void> {
    this.isLeaving = true;
    const end = performance.now() + withinMs;
    while (this.relays.whole + this.relays.part > 0 && performance.now() < end) await sleep(10);
  }

  /** The peers, starting with another each time, so that no shard is always drained first. */
  rotated(): string[] {
    const first = this.turns++ % this.peers.length;
    return [...this.peers.slice(first), ...this.peers.slice(0, first)];
  }

  /** Sends a request, and waits for a server that is restarting. Nothing that may have taken effect is done twice. */
  async send(origin: string, caller: Caller, request: PeerRequest): Promise<PeerReply> {
    const { method, isRepeatable = method !== 'POST', maxWaitMs = MAX_WAIT_MS } = request;
    const agent = isRepeatable || origin === this.proxy ? this.agent : this.carefulAgent;
    for (const end = performance.now() + maxWaitMs; ; await sleep(RETRY_MS)) {
      const isLast = performance.now() + RETRY_MS >= end;
      try {
        const reply = await this.sendOnce(agent, origin, caller, request);
        if (isLast || reply.problem?.code !== 'shutting_down') return reply;
      } catch (error) {
        if (error instanceof Problem) throw error;
        const cause = errorCode(error) ?? messageOf(error);
        if (isLast || !(UNREACHED.test(cause) || (isRepeatable && CUT_OFF.test(cause))))
          throw new Problem('peer_failed', `${origin} did not answer (${cause}).`);
      }
    }
  }

  async close(): Promise<void> {
    this.pauses.stop();
    await Promise.all([this.agent.destroy(), this.carefulAgent.destroy()]);
  }

  /** With the caller's own credentials, and marked so that it is not passed on again. */
  private async sendOnce(
    agent: Agent,
    origin: string,
    { authorization }: Caller,
    request: PeerRequest,
  ): Promise<PeerReply> {
    const pairs = Object.entries(request.query ?? {}).flatMap(([name, given]) =>
      [given ?? []].flat().map((value): [string, string] => [name, String(value)]),
    );
    const query = new URLSearchParams(pairs).toString();
    const { method, signal } = request;
    const response = await agent.request({
      origin,
      method,
      signal,
      path: query === '' ? request.path : `${request.path}?${query}`,
      headers: { ...request.headers, authorization, [HOP_HEADER]: '1' },
      body: request.body,
      headersTimeout: method === 'GET' && origin !== this.proxy ? MAX_WAIT_MS : LONG_ANSWER_MS,
    });
    const { statusCode: status, headers, body } = response;
    try {
      await request.checkLength?.(Number(headers['content-length'] ?? 0), status);
      const bytes = Buffer.from(await body.arrayBuffer());
      const problem = status >= 400 ? problemIn(bytes) : undefined;
      return { status, headers: headers as PeerReply['headers'], body: bytes, problem };
    } finally {
      body.on('error', () => {}).destroy();
    }
  }
}

function problemIn(body: Buffer): Problem | undefined {
  try {
    const { code, detail } = JSON.parse(body.toString());
    return PROBLEM_CODES.includes(code) ? new Problem(code, String(detail)) : undefined;
  } catch {
    return undefined;
  }
}
