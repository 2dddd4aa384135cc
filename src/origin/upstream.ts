import type { IncomingMessage } from 'node:http';
import http from 'node:http';
import https from 'node:https';
import { errorCode } from '../support/problem.js';

/** Room for 256 tags in each of two headers. */
const MAX_HEADER_BYTES = 128 * 1024;
/** Below the 5 s after which many servers close an idle connection. */
const IDLE_MS = 4000;

/** HTTP to one origin, with a bound on the loads under way. Node's own client reads past any 1xx. */
export class Upstream {
  private readonly client: typeof http | typeof https;
  private readonly agent: http.Agent;
  private readonly used = new WeakSet<object>();
  private readonly line = new Set<() => void>();
  private underWay = 0;

  constructor(
    private readonly server: string,
    private readonly concurrency: () => number,
  ) {
    this.client = server.startsWith('https:') ? https : http;
    this.agent = new this.client.Agent({ keepAlive: true, timeout: IDLE_MS, maxFreeSockets: 1024 });
  }

  async enqueue<Result>(signal: AbortSignal, load: () => Promise<Result>): Promise<Result> {
    if (this.underWay < this.concurrency()) this.underWay++;
    else await this.waitInQueue(signal);
    try {
      return await load();
    } finally {
      this.underWay--;
      for (const next of this.line) {
        if (this.underWay >= this.concurrency()) break;
        next();
      }
    }
  }

  /** One GET. If a kept connection turns out to be closing, it is sent again on a new one. */
  get(
    path: string,
    headers: Record<string, string>,
    signal: AbortSignal,
    agent: http.Agent | false = this.agent,
  ): Promise<IncomingMessage> {
    return new Promise((resolve, reject) => {
      let mayRepeat = false;
      const request = this.client.get(this.server, { path, headers, signal, agent, maxHeaderSize: MAX_HEADER_BYTES });
      request.on('socket', (socket) => {
        mayRepeat = this.used.has(socket);
        this.used.add(socket);
      });
      request.on('response', (response) => {
        mayRepeat = false;
        resolve(response.on('error', () => {}));
      });
      request.on('error', (error) => {
        if (mayRepeat && /^(ECONNRESET|EPIPE)$/.test(errorCode(error) ?? ''))
          resolve(this.get(path, headers, signal, false));
        else reject(error);
      });
    });
  }

  close(): void {
    this.agent.destroy();
  }

  private waitInQueue(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const start = () => {
        this.line.delete(start);
        this.underWay++;
        resolve();
      };
      this.line.add(start);
      signal.addEventListener('abort', () => this.line.delete(start) && reject(signal.reason));
    });
  }
}
