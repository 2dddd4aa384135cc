import { LarderConnectionError, LarderTimeoutError } from './errors.js';
import { LinkedList } from './linked-list.js';
import { now, setTimer } from './runtime.js';
import type { Answer, AnswerHandler, HttpRequest, Transport } from './transport.js';

const MAX_QUIET_MS = 1000;
const PROBE_PAUSE_MS = 100;

/** One server, and whether it is answering. A server that has fallen silent is asked for its health until it answers. */
export class Server {
  readonly origin: string;
  private readonly basePath: string;
  private readonly credentials?: { authorization: string };
  /** The requests that are under way, each with the function that abandons it. */
  private readonly requests = new LinkedList<{ handler: AnswerHandler; abandon(): void }>();
  /** Since when a request has been under way without any answer from the server. */
  private silentSince?: number;
  private probedSince?: number;
  private readonly quietMs: number;
  private isWatching = false;
  private isClosed = false;

  constructor(
    url: URL,
    readonly transport: Transport,
    token: string | undefined,
    private readonly timeoutMs: number,
  ) {
    const secret = token ?? decodeURIComponent(url.password);
    this.origin = url.origin;
    this.basePath = url.pathname.replace(/\/$/, '');
    this.credentials = secret === '' ? undefined : { authorization: `Bearer ${secret}` };
    this.quietMs = Math.min(MAX_QUIET_MS, timeoutMs / 3);
  }

  /** A server is down once it has answered nothing, not even a health check, for as long as a call may take. */
  get isDown(): boolean {
    const { silentSince = Infinity, probedSince } = this;
    return (
      probedSince !== undefined && now() - probedSince >= this.quietMs && now() - silentSince >= 0.9 * this.timeoutMs
    );
  }

  get downError(): LarderConnectionError {
    return new LarderConnectionError(
      'unreachable',
      `${this.origin} has stopped answering. Calls fail at once until it is back.`,
    );
  }

  send(request: HttpRequest, handler: AnswerHandler): () => void {
    const { credentials, requests } = this;
    const headers = request.headers === undefined ? credentials : { ...request.headers, ...credentials };
    const abandon = this.transport.send(
      {
        method: request.method,
        path: this.basePath + request.path,
        headers,
        body: request.body,
        isSlow: request.isSlow,
      },
      {
        onAnswer: (answer: Answer) => {
          requests.remove(link);
          this.noteAnswer();
          handler.onAnswer(answer);
        },
        onFailure: (cause, how) => {
          requests.remove(link);
          this.noteAnswer();
          handler.onFailure(cause, how);
        },
      },
    );
    const link = requests.add({ handler, abandon });
    this.silentSince ??= now();
    if (!this.isWatching) this.watch(this.quietMs);
    return () => requests.remove(link)?.abandon();
  }

  close(): void {
    this.isClosed = true;
    this.transport.close();
  }

  /** A refused connection counts as an answer too, since a call then fails at once without any help. */
  private noteAnswer(): void {
    this.silentSince = this.requests.isEmpty ? undefined : now();
    this.probedSince = undefined;
  }

  private watch(inMs: number): void {
    this.isWatching = this.silentSince !== undefined && !this.isClosed;
    if (this.isWatching) setTimer(inMs, () => this.check());
  }

  private check(): void {
    const silentMs = now() - (this.silentSince ?? Infinity);
    if (silentMs < this.quietMs || this.isClosed) {
      this.watch(Math.min(this.quietMs, this.quietMs - silentMs));
      return;
    }
    // A wait for a lease has a long deadline, and must not outlast a server that is down.
    if (this.isDown && silentMs >= this.timeoutMs) this.failAll();
    this.probedSince ??= now();
    const end = (hasAnswered: boolean) => {
      cancelTimer();
      abandon();
      if (hasAnswered) this.noteAnswer();
      this.watch(hasAnswered ? this.quietMs : Math.min(PROBE_PAUSE_MS, this.quietMs / 4));
    };
    const handler = { onAnswer: () => end(true), onFailure: () => end(true) };
    const abandon = this.transport.probe({ method: 'GET', path: `${this.basePath}/healthz` }, handler);
    const cancelTimer = setTimer(2 * this.quietMs, () => end(false));
  }

  private failAll(): void {
    const error = new LarderTimeoutError('timeout', `${this.origin} did not answer within ${this.timeoutMs} ms.`);
    for (const link of this.requests.newestFirst()) {
      const request = this.requests.remove(link);
      request?.abandon();
      request?.handler.onFailure(error, 'failed');
    }
  }
}
