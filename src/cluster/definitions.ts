import type { Registry } from '../caches/registry.js';
import { cacheName, givenSettings } from '../caches/settings.js';
import { entriesOf } from '../fields/fields.js';
import type { Log } from '../support/log.js';
import { messageOf } from '../support/problem.js';
import type { Cluster } from './cluster.js';
import type { Caller } from './peer.js';

const ANSWER_MS = 2000;
const RETRY_MS = 2000;

/** Takes over the caches that were made over the API while this server was away, or before it replaced another. */
export class PeerDefinitions {
  private readonly unheard: Set<string>;
  private timer?: NodeJS.Timeout;
  private stopped = false;

  /** `secrets` are the admins' tokens, which between them cover every cache that can have been made. */
  constructor(
    private readonly cluster: Cluster,
    private readonly registry: Registry,
    private readonly secrets: () => string[],
    private readonly log: Log,
  ) {
    this.unheard = new Set(cluster.peers);
  }

  /** Resolves once each peer has been tried. Those that did not answer are tried again until they do. */
  async fetch(): Promise<void> {
    await Promise.all(Array.from(this.unheard, (peer) => this.fetchFrom(peer).catch(() => {})));
    if (this.unheard.size > 0 && !this.stopped) this.timer = setTimeout(() => this.fetch(), RETRY_MS).unref();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  private async fetchFrom(peer: string): Promise<void> {
    const callers = this.secrets().map((secret): Caller => ({ authorization: `Bearer ${secret}` }));
    for (const caller of callers.length > 0 ? callers : [{}]) {
      const request = {
        method: 'GET',
        path: '/definitions',
        maxWaitMs: 0,
        signal: AbortSignal.timeout(ANSWER_MS),
      } as const;
      const { status, body } = await this.cluster.send(peer, caller, request);
      if (status >= 500) return;
      if (status === 200)
        for (const [name, given] of entriesOf(JSON.parse(body.toString()).caches)) await this.adopt(name, given, peer);
    }
    this.unheard.delete(peer);
  }

  /** A definition of this server's own stays, and the description shows where it differs. */
  private async adopt(name: string, given: unknown, peer: string): Promise<void> {
    const source = this.registry.members.get(name)?.source;
    if (source === 'api' || source === 'file' || this.stopped) return;
    try {
      const { created } = await this.registry.configure(cacheName.read(name), givenSettings.read(given));
      if (created || source !== undefined) this.log.info({ cache: name, peer }, 'definition taken from a peer');
    } catch (error) {
      this.log.warn({ cache: name, peer }, `a peer's definition was left out: ${messageOf(error)}`);
    }
  }
}
