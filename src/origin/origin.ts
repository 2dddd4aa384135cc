import { once } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Cache } from '../caches/cache.js';
import type { LoadResult } from '../caches/counters.js';
import type { Entry } from '../caches/entry.js';
import { UrlTemplate } from '../fields/url-template.js';
import type { Log } from '../support/log.js';
import { errorCode, messageOf, Problem } from '../support/problem.js';
import type { Eventually, Sink } from '../support/streams.js';
import { Backoff } from './backoff.js';
import type { HeaderLines, Timing } from './freshness.js';
import { isOutage, retryAfterOf } from './freshness.js';
import { Upstream } from './upstream.js';

const WARNING_INTERVAL_MS = 5000;
/** An unwanted body up to this size is read, which saves its connection. */
const MAX_DRAINED_BYTES = 64 * 1024;
const SHORTAGES = ['EMFILE', 'ENFILE', 'ENOBUFS', 'EADDRNOTAVAIL'];

/** Opens a sink for a value of this cache. It throws `value_too_large` for one that is, now or as it grows. */
export type Collect = (cache: Cache, key: string, declared: number | undefined) => Promise<Sink<Entry['value']>>;

export interface OriginAnswer {
  status: 200 | 304 | 404 | 410;
  headers: HeaderLines;
  timing: Timing;
  /** A 200's value. Close its sink once it is stored or retained. */
  body?: { value: Entry['value']; sink: Sink<unknown> };
}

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

/** One cache's origin. Nothing of a caller's request is passed on, and no redirect is followed. */
export class Origin {
  readonly template: UrlTemplate;
  private readonly upstream: Upstream;
  private readonly backoff = new Backoff();
  private warnedAt = -Infinity;

  constructor(
    private readonly cache: Cache,
    private readonly collect: Collect,
    private readonly log: Log,
  ) {
    this.template = new UrlTemplate(cache.settings.origin as string);
    this.upstream = new Upstream(this.template.server, () => cache.settings.originConcurrency);
  }

  isPaused(key: string): boolean {
    return this.backoff.pauseFor(key, this.cache.clock.wall()) > 0;
  }

  /** Throws a LoadFailure. */
  async fetch(key: string, path: string, conditions?: Record<string, string>): Promise<OriginAnswer> {
    const { counters, settings } = this.cache;
    const started = performance.now();
    const deadline = new AbortController();
    const timer = setTimeout(() => deadline.abort(), settings.originTimeout * 1000);
    let result: LoadResult = 'error';
    try {
      const answer = await this.upstream.enqueue(deadline.signal, () =>
        this.ask(key, path, conditions, deadline.signal),
      );
      result = answer.status === 200 ? 'ok' : answer.status === 304 ? 'not_modified' : 'not_found';
      if (conditions !== undefined)
        counters.origin.revalidations[answer.status === 304 ? 'not_modified' : 'modified']++;
      this.backoff.noteSuccess(key);
      return answer;
    } catch (error) {
      const failure = this.failureOf(error, deadline.signal);
      result = failure.result;
      this.note(key, failure);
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
    if (status === 200) {
      const body = await this.readBody(key, response, signal).catch((error) => {
        throw this.failureOf(error, signal, status);
      });
      return { status, headers, timing, body };
    }
    await drain(response);
    if (status === 404 || status === 410 || (status === 304 && conditions !== undefined))
      return { status, headers, timing };
    const redirect = status >= 300 && status < 400 ? ', and redirects are not followed' : '';
    const problem = failed(`The origin answered ${status}${redirect}.`);
    if (!isOutage(status)) throw new LoadFailure('refused', problem, { status });
    const retryAfterMs = (retryAfterOf(headers, timing.receivedAt) ?? 0) * 1000;
    throw new LoadFailure('error', problem, { status, allowsStale: true, retryAfterMs });
  }

  private async readBody(key: string, response: IncomingMessage, signal: AbortSignal): Promise<OriginAnswer['body']> {
    const declared = response.headers['content-length'];
    const opening = this.collect(this.cache, key, declared === undefined ? undefined : Number(declared));
    // A wait for room ends with the load's time too.
    const late = once(signal, 'abort').then(() => Promise.reject(signal.reason));
    const inTime = <Result>(step: Eventually<Result>) => (step instanceof Promise ? Promise.race([step, late]) : step);
    try {
      const sink = await inTime(opening);
      for await (const chunk of response) await inTime(sink.write(chunk));
      return { value: await sink.finish(), sink };
    } catch (error) {
      response.destroy();
      opening.then(
        (sink) => sink.close(),
        () => {},
      );
      throw error;
    }
  }

  private failureOf(error: unknown, signal: AbortSignal, status?: number): LoadFailure {
    if (error instanceof LoadFailure) return error;
    if (error instanceof Problem && error.code === 'value_too_large')
      return new LoadFailure('refused', failed(`The origin's answer is too large. ${error.message}`), { status });
    if (error instanceof Problem) return new LoadFailure('busy', error, { status });
    const more = { status, allowsStale: true };
    if (signal.aborted) {
      const detail = `The origin took over ${this.cache.settings.originTimeout} s (originTimeout).`;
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
      this.backoff.noteFailure(key, this.cache.clock.wall(), more.retryAfterMs);
    if (result === 'backoff' || performance.now() - this.warnedAt < WARNING_INTERVAL_MS) return;
    this.warnedAt = performance.now();
    this.log.warn({ cache: this.cache.name }, message);
  }
}

/** The status has said all, so a body that is long or slow to come is not waited for. */
async function drain(response: IncomingMessage): Promise<void> {
  const isShort = Number(response.headers['content-length'] ?? 0) <= MAX_DRAINED_BYTES;
  response.resume();
  await nextTurn();
  if (!response.complete && isShort) setTimeout(() => response.destroy(), 1000).unref();
  else if (!response.complete) response.destroy();
}
