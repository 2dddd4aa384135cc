import type { IncomingMessage } from 'node:http';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Cache } from '../caches/cache.js';
import type { LoadResult } from '../caches/counters.js';
import { UrlTemplate } from '../fields/url-template.js';
import type { SharedValue } from '../store/storage.js';
import type { Log } from '../support/log.js';
import { errorCode, messageOf, Problem } from '../support/problem.js';
import type { Eventually, Sink } from '../support/streams.js';
import { Backoff } from './backoff.js';
import { OriginBody, Silence } from './body.js';
import type { HeaderLines, Timing } from './freshness.js';
import { isOutage, retryAfterOf } from './freshness.js';
import { Upstream } from './upstream.js';

const WARNING_INTERVAL_MS = 5000;
/** An unwanted body up to this size is read, which saves its connection. */
const MAX_DRAINED_BYTES = 64 * 1024;
const SHORTAGES = ['EMFILE', 'ENFILE', 'ENOBUFS', 'EADDRNOTAVAIL'];

export interface AnswerHead {
  /** Every status that means "no such key" is kept as the origin sent it. */
  status: number;
  headers: HeaderLines;
  timing: Timing;
}

export interface OriginAnswer extends AnswerHead {
  /** A 200's value, if it was staged. Its sink must be closed once the value is stored or retained. */
  staged?: { value: SharedValue | undefined; sink: Sink<unknown> };
  /** A 200's body, if it was not staged. It must be closed. */
  body?: OriginBody;
  /** Why the body could not be staged. */
  refusal?: Problem;
}

export type OpenSink = (head: AnswerHead, declared: number | undefined) => Eventually<Sink<SharedValue | undefined>>;

/** A load that gave no answer to pass on. */
export class LoadFailure extends Error {
  constructor(
    readonly result: LoadResult,
    readonly problem: Problem,
    readonly more: { status?: number; allowsStale?: boolean; retryAfterMs?: number } = {},
  ) {
    super(problem.message);
  }
}

const failed = (detail: string) => new Problem('origin_failed', detail);

/** Loads from one cache's origin. Nothing of a caller's request is passed on, and no redirect is followed. */
export class Origin {
  readonly template: UrlTemplate;
  private readonly upstream: Upstream;
  private readonly backoff = new Backoff();
  private warnedAt = -Infinity;

  constructor(
    private readonly cache: Cache,

    private readonly log: Log,
  ) {
    this.template = new UrlTemplate(cache.settings.origin as string);
    this.upstream = new Upstream(this.template.server, () => cache.settings.originConcurrency);
  }

  isPaused(key: string): boolean {
    return this.backoff.pauseFor(key, this.cache.clock.wall()) > 0;
  }

  /** Loads a key, and throws a LoadFailure if that fails. Without `openSink`, the body is left for the caller to read. */
  async fetch(key: string, openSink?: OpenSink, conditions?: Record<string, string>): Promise<OriginAnswer> {
    const { counters, settings } = this.cache;
    const path = this.template.targetFor(key);
    const started = performance.now();
    const deadline = new AbortController();
    const timer = setTimeout(() => deadline.abort(new Silence()), settings.originTimeout * 1000);
    let result: LoadResult = 'error';
    let wasSent = false;
    try {
      const answer = await this.upstream.enqueue(deadline.signal, async () => {
        wasSent = true;
        timer.refresh();
        const head = await this.ask(key, path, conditions, deadline.signal).finally(() => clearTimeout(timer));
        return head.body === undefined || openSink === undefined ? head : this.stage(head, head.body, openSink);
      });
      result = answer.status === 200 ? 'ok' : answer.status === 304 ? 'not_modified' : 'not_found';
      if (conditions !== undefined)
        counters.origin.revalidations[answer.status === 304 ? 'not_modified' : 'modified']++;
      this.backoff.noteSuccess(key);
      return answer;
    } catch (error) {
      const failure = this.failureOf(deadline.signal.reason ?? error);
      result = failure.result;
      // A load that timed out in the queue says nothing about the origin.
      if (wasSent) this.note(key, failure);
      throw failure;
    } finally {
      clearTimeout(timer);
      counters.origin.loads[result]++;
      if (result !== 'backoff') counters.origin.seconds.observe((performance.now() - started) / 1000);
    }
  }

  close(): void {
    this.upstream.close();
  }

  private async ask(
    key: string,
    path: string,
    conditions: Record<string, string> | undefined,
    signal: AbortSignal,
  ): Promise<OriginAnswer> {
    const { clock, settings } = this.cache;
    const pauseMs = this.backoff.pauseFor(key, clock.wall());
    if (pauseMs > 0) {
      const seconds = Math.ceil(pauseMs / 1000);
      const problem = new Problem('origin_failed', `The origin is failing, and is left alone for ${seconds} s.`, [
        'Retry-After',
        `${seconds}`,
      ]);
      throw new LoadFailure('backoff', problem, { allowsStale: true });
    }
    this.backoff.noteStart(key, clock.wall());
    const sentAt = clock.calendar() / 1000;
    const sent = { 'user-agent': 'larder', ...settings.originHeaders, 'accept-encoding': 'identity', ...conditions };
    const response = await this.upstream.get(path, sent, signal);
    const { statusCode: status = 0, headersDistinct: headers } = response;
    const timing = { sentAt, receivedAt: clock.calendar() / 1000 };
    if (status === 200)
      return { status, headers, timing, body: new OriginBody(response, settings.originTimeout * 1000) };
    await drain(response);
    if (settings.originNotFound.includes(status) || (status === 304 && conditions !== undefined))
      return { status, headers, timing };
    const redirect = status >= 300 && status < 400 ? ', and redirects are not followed' : '';
    const problem = failed(`The origin answered ${status}${redirect}.`);
    if (!isOutage(status)) throw new LoadFailure('refused', problem, { status });
    const retryAfterMs = (retryAfterOf(headers, timing.receivedAt) ?? 0) * 1000;
    throw new LoadFailure('error', problem, { status, allowsStale: true, retryAfterMs });
  }

  private async stage(head: AnswerHead, body: OriginBody, openSink: OpenSink): Promise<OriginAnswer> {
    try {
      return { ...head, body: undefined, staged: await body.stage(() => openSink(head, body.length)) };
    } catch (error) {
      if (error instanceof Problem && error.code !== 'digest_mismatch') return { ...head, refusal: error };
      body.close();
      throw this.failureOf(error, head.status);
    }
  }

  failureOf(error: unknown, status?: number): LoadFailure {
    if (error instanceof LoadFailure) return error;
    if (error instanceof Problem)
      return new LoadFailure('refused', failed(`The origin's answer is wrong. ${error.message}`), { status });
    const more = { status, allowsStale: true };
    if (error instanceof Silence) {
      const detail = `The origin was silent for ${this.cache.settings.originTimeout} s (originTimeout), or all but silent.`;
      return new LoadFailure('timeout', new Problem('origin_timeout', detail), more);
    }
    const cause = errorCode(error) ?? messageOf(error);
    if (!SHORTAGES.includes(cause))
      return new LoadFailure('error', failed(`The origin could not be read: ${cause}.`), more);
    return new LoadFailure(
      'busy',
      new Problem('busy', `This server is short of sockets (${cause}). Try again shortly.`),
      more,
    );
  }

  private note(key: string, { result, message, more }: LoadFailure): void {
    if (result === 'refused') this.backoff.noteSuccess(key);
    if (result === 'error' || result === 'timeout')
      this.backoff.noteFailure(key, this.cache.clock.wall(), more.retryAfterMs, more.status === 200);
    if (result === 'backoff' || performance.now() - this.warnedAt < WARNING_INTERVAL_MS) return;
    this.warnedAt = performance.now();
    this.log.warn({ cache: this.cache.name }, message);
  }
}

/** Only the status matters here, so a long or slow body is not waited for. */
async function drain(response: IncomingMessage): Promise<void> {
  const isShort = Number(response.headers['content-length'] ?? 0) <= MAX_DRAINED_BYTES;
  response.resume();
  await nextTurn();
  if (!response.complete && isShort) setTimeout(() => response.destroy(), 1000).unref();
  else if (!response.complete) response.destroy();
}
