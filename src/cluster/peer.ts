import { EventEmitter, once } from 'node:events';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Client, type Dispatcher, Pool } from 'undici';
import { errorCode, Problem } from '../support/problem.js';
import type { Heartbeat } from './messages.js';
import { cutOff, KNOWN_HEADER, LOCAL_HEADER } from './messages.js';

/** A peer that answers nothing for this long after a heartbeat was sent is taken to be frozen. */
const SILENCE_MS = 1200;
/** Requests wait this long for a peer that said it was stopping. */
const RESTART_MS = 15_000;
const RECHECK_MS = 100;
const IDLE_MS = 2000;
const MAX_HEARTBEAT_BYTES = 2 ** 20;
/** These errors mean that the request never left this server. */
const UNSENT = /^(ECONNREFUSED|EHOSTUNREACH|ENETUNREACH|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT)$/;

export type PeerState = 'up' | 'stopping' | 'down';

/** One server of the cluster: whether it is up, and the connections to it. */
export class Peer {
  state: PeerState = 'down';
  /** What it last said of itself. A server of a release that sends no heartbeat has none. */
  heartbeat?: Heartbeat;
  private pool: Pool;
  private readonly monitor: Client;
  private readonly events = new EventEmitter().setMaxListeners(0);
  private checking?: Promise<void>;
  private heardAt = 0;
  private stoppingSince = 0;
  /** Whether its last failure was silence. A refusal is quick to check again, and silence is not. */
  private isSilent = false;

  /** `onChange` is called when its state or its heartbeat has changed. */
  constructor(
    readonly url: string,
    public id: number,
    private readonly idleMs: number,
    private readonly onChange: (peer: Peer) => void,
  ) {
    this.pool = this.createPool();
    this.monitor = new Client(url, { connectTimeout: SILENCE_MS, maxResponseSize: MAX_HEARTBEAT_BYTES });
  }

  /** Asks for a heartbeat, unless that is being done already. It never rejects. */
  check(): Promise<void> {
    this.checking ??= this.ask().finally(() => {
      this.checking = undefined;
    });
    return this.checking;
  }

  /**
   * Sends a request once the peer is up, or throws `shard_down`. A request that may have reached the peer is never sent
   * again. `optionsOf` is called for each try, so that a body is not touched before it is needed.
   */
  async request(optionsOf: () => Dispatcher.RequestOptions, isRepeatable = true): Promise<Dispatcher.ResponseData> {
    for (let tries = 0; ; tries++) {
      if (this.state !== 'up') await this.whenUp();
      try {
        const response = await this.pool.request(optionsOf());
        this.heardAt = performance.now();
        return response;
      } catch (error) {
        if (!isRepeatable || tries > 0 || !UNSENT.test(errorCode(error) ?? '')) throw cutOff(this, error);
        await this.check();
      }
    }
  }

  /** Sends a request whatever the peer's state is. */
  requestNow(options: Dispatcher.RequestOptions): Promise<Dispatcher.ResponseData> {
    return this.pool.request(options);
  }

  /** Closes the connections once the requests on them have ended. */
  async close(): Promise<void> {
    await Promise.allSettled([this.monitor.destroy(), this.pool.close()]);
  }

  async destroy(): Promise<void> {
    await Promise.allSettled([this.monitor.destroy(), this.pool.destroy()]);
  }

  private createPool(): Pool {
    // A request may wait for minutes on a lease, so heartbeats end the requests to a dead peer in place of timeouts.
    const keepAliveTimeout = Math.min(IDLE_MS, this.idleMs);
    return new Pool(this.url, { headersTimeout: 0, bodyTimeout: 0, keepAliveTimeout, connectTimeout: RESTART_MS });
  }

  private async whenUp(): Promise<void> {
    if (this.state === 'down' && !this.isSilent) await Promise.race([this.check(), sleep(RECHECK_MS)]);
    while (this.state === 'stopping' && this.restartLeftMs > 0)
      await once(this.events, 'change', { signal: AbortSignal.timeout(Math.ceil(this.restartLeftMs)) }).catch(() => {});
    if (this.state !== 'up') throw new Problem('shard_down', `${this.url} is down. Try again shortly.`);
  }

  private get restartLeftMs(): number {
    return Math.max(0, this.stoppingSince + RESTART_MS - performance.now());
  }

  private async ask(): Promise<void> {
    const sentAt = performance.now();
    const abort = new AbortController();
    // After a pause of this process, an answer that has arrived is read only after the timers have run.
    const timer = setTimeout(
      () =>
        nextTurn()
          .then(() => nextTurn())
          .then(() => abort.abort()),
      SILENCE_MS,
    ).unref();
    try {
      const headers = { [LOCAL_HEADER]: '1', [KNOWN_HEADER]: this.heartbeat?.digest ?? 'none' };
      const { statusCode, body } = await this.monitor.request({
        method: 'GET',
        path: '/readyz',
        headers,
        signal: abort.signal,
      });
      const { heartbeat, code } = (await body.json()) as { heartbeat?: Heartbeat; code?: string };
      if (statusCode !== 200 && code !== 'shutting_down') throw new Error('It is not a Larder server.');
      this.update(statusCode !== 200 || heartbeat?.isStopping ? 'stopping' : 'up', heartbeat);
    } catch {
      this.isSilent = abort.signal.aborted;
      const isBusy = this.isSilent && this.heardAt > sentAt + SILENCE_MS / 2;
      if (!isBusy && (this.state !== 'stopping' || this.restartLeftMs === 0)) this.update('down', undefined);
    } finally {
      clearTimeout(timer);
    }
  }

  private update(state: PeerState, heartbeat: Heartbeat | undefined): void {
    if (state === this.state && heartbeat?.digest === this.heartbeat?.digest) return;
    if (state === 'stopping' && this.state !== state) this.stoppingSince = performance.now();
    if (state === 'down' && this.isSilent) {
      void this.pool.destroy(
        new Problem('shard_down', `${this.url} did not answer in time. A write may or may not have happened.`),
      );
      this.pool = this.createPool();
    }
    this.state = state;
    if (heartbeat?.digest !== this.heartbeat?.digest) this.heartbeat = heartbeat;
    this.onChange(this);
    this.events.emit('change');
  }
}
