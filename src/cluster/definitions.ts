import type { Registry } from '../caches/registry.js';
import { cacheName, givenSettings } from '../caches/settings.js';
import { entriesOf } from '../fields/fields.js';
import type { Log } from '../support/log.js';
import { messageOf } from '../support/problem.js';
import type { Cluster } from './cluster.js';
import type { Caller } from './messages.js';
import { LOCAL_HEADER } from './messages.js';
import type { Peer } from './peer.js';

const ANSWER_MS = 2000;
const RETRY_MS = 2000;

/** Takes over the caches that were made over the API while this server was away, or before it replaced another. */
export class PeerDefinitions {
  private readonly unheard: Set<Peer>;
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
    for (const peer of this.unheard) if (!this.cluster.peers.includes(peer)) this.unheard.delete(peer);
    await Promise.all(Array.from(this.unheard, (peer) => this.fetchFrom(peer).catch(() => {})));
    if (this.unheard.size > 0 && !this.stopped) this.timer = setTimeout(() => this.fetch(), RETRY_MS).unref();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  private async fetchFrom(peer: Peer): Promise<void> {
    const callers = this.secrets().map((secret): Caller => ({ authorization: `Bearer ${secret}` }));
    for (const caller of callers.length > 0 ? callers : [{}]) {
      const headers = { ...caller, [LOCAL_HEADER]: '1' };
      const signal = AbortSignal.timeout(ANSWER_MS);
      const { statusCode, body } = await peer.requestNow({ method: 'GET', path: '/definitions', headers, signal });
      const text = await body.text();
      if (statusCode >= 500) return;
      if (statusCode === 200)
        for (const [name, given] of entriesOf(JSON.parse(text).caches)) await this.adopt(name, given, peer.url);
    }
    this.unheard.delete(peer);
  }

  /** If this server has a definition of its own, that one stays, and the cache's description shows the difference. */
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
