import type { IncomingMessage } from 'node:http';
import http from 'node:http';
import https from 'node:https';
import { errorCode } from '../support/problem.js';
import { proxyAgent, proxyFor } from './proxy.js';

/** This is enough for 256 tags in each of two headers. */
const MAX_HEADER_BYTES = 128 * 1024;
/** This is below the 5 s after which many servers close an idle connection. */
const IDLE_MS = 4000;

/** Sends requests to one origin, and limits how many are under way. Node's own client skips any 1xx response. */
export class Upstream {
  private readonly client: typeof http | typeof https;
  private readonly agent: http.Agent;
  /** This agent opens a new connection for each request. */
  private readonly freshAgent: http.Agent;
  private readonly used = new WeakSet<object>();
  private readonly queue = new Set<() => void>();
  private underWay = 0;

  constructor(
    private readonly server: string,
    private readonly concurrency: () => number,
  ) {
    this.client = server.startsWith('https:') ? https : http;
    const url = new URL(server);
    const proxy = proxyFor(url);
    const agentWith = (options: http.AgentOptions) =>
      proxy ? proxyAgent(url, proxy, options) : new this.client.Agent(options);
    this.agent = agentWith({ keepAlive: true, timeout: IDLE_MS, maxFreeSockets: 1024 });
    this.freshAgent = agentWith({});
  }

  async enqueue<Result>(signal: AbortSignal, load: () => Promise<Result>): Promise<Result> {
    if (this.underWay < this.concurrency()) this.underWay++;
    else await this.waitInQueue(signal);
    try {
      return await load();
    } finally {
      this.underWay--;
      for (const next of this.queue) {
        if (this.underWay >= this.concurrency()) break;
        next();
      }
    }
  }

  /** Sends one GET. If a reused connection turns out to be closing, the request is sent again on a new one. */
  get(
    path: string,
    headers: Record<string, string>,
    signal: AbortSignal,
    agent = this.agent,
  ): Promise<IncomingMessage> {
    return new Promise((resolve, reject) => {
      let mayRepeat = false;
      let answer: IncomingMessage | undefined;
      const request = this.client.get(this.server, { path, headers, signal, agent, maxHeaderSize: MAX_HEADER_BYTES });
      request.on('socket', (socket) => {
        mayRepeat = this.used.has(socket);
        this.used.add(socket);
      });
      request.on('response', (response) => {
        mayRepeat = false;
        answer = response;
        resolve(response.on('error', () => {}));
      });
      // Node closes the connection without an error if the origin switches protocols.
      request.on('close', () => reject(new Error('it closed the connection without an answer')));
      // A proxy's agent may still be connecting, and then the request does not notice the signal.
      signal.addEventListener('abort', () => reject(signal.reason), { once: true });
      request.on('error', (error) => {
        // A body with no declared length ends with its connection, and Node would take a broken one for that end.
        if (answer?.complete === false) answer.destroy(error);
        if (mayRepeat && /^(ECONNRESET|EPIPE)$/.test(errorCode(error) ?? ''))
          resolve(this.get(path, headers, signal, this.freshAgent));
        else reject(error);
      });
    });
  }

  close(): void {
    this.agent.destroy();
    this.freshAgent.destroy();
  }

  private waitInQueue(signal: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      const start = () => {
        this.queue.delete(start);
        this.underWay++;
        resolve();
      };
      this.queue.add(start);
      signal.addEventListener('abort', () => this.queue.delete(start) && reject(signal.reason));
    });
  }
}
