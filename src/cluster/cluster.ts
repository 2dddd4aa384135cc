import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { crc32 } from 'node:zlib';
import { peekForChange } from '../caches/operations.js';
import type { Registry } from '../caches/registry.js';
import type { PeerAddress, Ring } from '../client/ring.js';
import { membersOf, positionOf } from '../client/ring.js';
import { MAX_KEY_BYTES } from '../store/key.js';
import type { Log } from '../support/log.js';
import type { Heartbeat, LocalCall } from './messages.js';
import { inDoubt } from './messages.js';
import type { OwnershipFile } from './ownership.js';
import { Ownership, ringOf } from './ownership.js';
import type { PeerState } from './peer.js';
import { Peer } from './peer.js';

const HEARTBEAT_MS = 500;
/** A server that has gained keys waits this long for their former owner to hear of the change. */
const HANDOVER_MS = 1500;
/** A process that has stood still this long may have been given up for dead, and may have missed a change. */
const PAUSE_MS = 1100;
/** After a pause, this is time enough to notice which callers have gone. */
const WAKING_MS = 100;

export interface ClusterSettings {
  peers: PeerAddress[];
  /** This server's URL among `peers`. It is needed only if the server cannot reach itself there. */
  self?: string;
  /** No longer needed. It still names the cluster in a metric. */
  proxy?: string;
  keepAliveTimeout: number;
}

/** The servers of a cluster, as this one sees them, and which of them answers for a key. */
export class Cluster {
  peers: Peer[] = [];
  /** It is undefined until this server has found itself, and if it is not in the list. */
  self?: Peer;
  isStopping = false;
  /** Runs this server's own part of a call on a whole cache. */
  callSelf!: LocalCall;
  private readonly instance = randomUUID();
  private ownership!: Ownership;
  private ids = '';
  private ring!: Ring;
  private byId = new Map<number, Peer>();
  /** The peers that disagree with this server about the list. */
  private dissenters: { url: string; ring?: Ring }[] = [];
  /** What each peer was last seen to be, apart from its claims. */
  private readonly views = new WeakMap<Peer, string>();
  private checking?: Promise<void>;
  private handover?: { ring: Ring; id?: number; ended: Promise<void> };
  private timer?: NodeJS.Timeout;
  private beatAt = Infinity;
  private turns = 0;

  constructor(
    private settings: ClusterSettings,
    private readonly registry: Registry,
    private readonly log: Log,
  ) {
    this.setPeers();
  }

  get name(): string {
    return this.settings.proxy ?? this.peers[0].url;
  }

  /** Starts the heartbeats. Call it once the server listens and its entries are restored. */
  start(file?: OwnershipFile): void {
    this.ownership = new Ownership(this.registry, this.log, file);
    this.beginHandover();
    this.beatAt = performance.now();
    this.timer = setInterval(() => this.beat(), HEARTBEAT_MS).unref();
    this.holdUntilChecked(0);
  }

  /** Takes a new list of peers. */
  reconfigure(settings: ClusterSettings): void {
    this.settings = settings;
    this.setPeers();
    this.beginHandover();
    this.review();
    for (const peer of this.peers) void peer.check();
  }

  /** Returns what a request has to wait for before `ownerOf` may be asked about its keys, if anything. */
  pending(ns: string, keys: Iterable<{ key: unknown }>): Promise<void> | undefined {
    if (performance.now() - this.beatAt > PAUSE_MS) this.beat();
    const { checking, handover, self } = this;
    if (checking !== undefined || handover === undefined) return checking;
    for (const { key } of keys) {
      const position = positionOf(ns, String(key));
      if (this.ring.ownerAt(position) === self?.id && handover.ring.ownerAt(position) !== handover.id)
        return handover.ended;
    }
    return undefined;
  }

  /** Returns the owner of a key, or undefined if this server answers for it. It throws if another may answer for it too. */
  ownerOf(ns: string, key: string): Peer | undefined {
    const position = positionOf(ns, key);
    const id = this.ring.ownerAt(position);
    if (id !== this.self?.id) return this.byId.get(id);
    for (const { url, ring } of this.dissenters) if (ring?.ownerAt(position) !== id) throw inDoubt(url);
    const cache = this.ownership?.sweeping && this.registry.find(ns);
    // This drops the entry now if the sweep would, so that it is not served meanwhile.
    if (cache && key !== '' && key.isWellFormed() && Buffer.byteLength(key) <= MAX_KEY_BYTES)
      peekForChange(cache, key, Infinity);
    return undefined;
  }

  /** Resolves when this server holds no entry that another may have replaced. */
  async settled(): Promise<void> {
    await this.pending('', []);
    await this.ownership?.sweeping;
  }

  /** `agrees` is false for a peer whose list of peers differs from this server's. */
  describePeers(): { url: string; id: number; state: PeerState; self: boolean; agrees: boolean }[] {
    return this.peers.map(({ url, id, state }) => {
      const self = url === this.self?.url;
      const own = this.isStopping ? 'stopping' : 'up';
      return { url, id, state: self ? own : state, self, agrees: !this.dissenters.some((peer) => peer.url === url) };
    });
  }

  heartbeat(known: unknown): Heartbeat {
    const { instance, isStopping, ids, ownership } = this;
    const digest = `${instance} ${ownership?.revision} ${this.self?.id} ${crc32(ids)}`;
    return {
      digest,
      instance,
      isStopping,
      ids,
      id: this.self?.id,
      claims: known === digest ? undefined : ownership?.saved.claims,
    };
  }

  /** Returns the peers, starting with another each time, so that no server is always drained first. */
  rotated(): Peer[] {
    const first = this.turns++ % this.peers.length;
    return [...this.peers.slice(first), ...this.peers.slice(0, first)];
  }

  async close(): Promise<void> {
    clearInterval(this.timer);
    this.beatAt = Infinity;
    await Promise.all(this.peers.map((peer) => peer.destroy()));
    await this.ownership?.sweeping;
    await this.ownership?.save();
  }

  private setPeers(): void {
    const { peers, self, keepAliveTimeout } = this.settings;
    const known = new Map(this.peers.map((peer) => [peer.url, peer]));
    this.peers = membersOf(peers).map(({ url, id }) => {
      const peer = known.get(url) ?? new Peer(url, id, keepAliveTimeout * 500, (changed) => this.noteChange(changed));
      known.delete(url);
      return Object.assign(peer, { id });
    });
    for (const peer of known.values()) void peer.close();
    this.byId = new Map(this.peers.map((peer) => [peer.id, peer]));
    this.ids = [...this.byId.keys()].sort((a, b) => a - b).join();
    this.ring = ringOf(this.ids);
    this.self = this.peers.find((peer) => (self === undefined ? peer === this.self : peer.url === self));
  }

  private beginHandover(): void {
    const { ids, id } = this.ownership.saved;
    if (ids === '' || (ids === this.ids && id === (this.self?.id ?? id))) return;
    const ended = sleep(HANDOVER_MS).then(() => {
      if (this.handover?.ended === ended) this.handover = undefined;
    });
    // After two changes in quick succession, every key counts as gained.
    this.handover = { ring: ringOf(ids), id: this.handover === undefined ? id : undefined, ended };
  }

  private beat(): void {
    const wasPaused = performance.now() - this.beatAt > PAUSE_MS;
    this.beatAt = performance.now();
    if (wasPaused) this.holdUntilChecked(WAKING_MS);
    for (const peer of this.peers) if (peer !== this.self) void peer.check();
    void this.ownership.save();
  }

  /** Makes requests wait until the peers have been asked what has changed. */
  private holdUntilChecked(atLeastMs: number): void {
    const asked = this.peers.filter((peer) => peer !== this.self && (atLeastMs === 0 || peer.state !== 'down'));
    // A check that was under way may have been answered before the pause.
    const check = (peer: Peer) =>
      peer.check().then(() => (atLeastMs > 0 && peer.state !== 'down' ? peer.check() : undefined));
    const checking = Promise.all([sleep(atLeastMs), ...asked.map(check)]).then(() => {
      if (this.checking === checking) this.checking = undefined;
      this.review();
      if (this.self === undefined)
        this.log.warn({}, 'This server is not among its peers, so it owns no key. If it should be, set self');
    });
    this.checking = checking;
  }

  private noteChange(peer: Peer): void {
    if (this.beatAt === Infinity || !this.peers.includes(peer)) return;
    if (peer.heartbeat?.instance === this.instance && this.settings.self === undefined) this.self = peer;
    if (peer === this.self) return;
    const view = `${peer.state} ${peer.heartbeat?.instance} ${peer.heartbeat?.ids} ${peer.heartbeat?.id}`;
    this.ownership.learn(peer.heartbeat?.claims);
    if (this.views.get(peer) === view) return;
    if (!this.views.get(peer)?.startsWith(peer.state)) this.log.info({ peer: peer.url }, `peer is ${peer.state}`);
    this.views.set(peer, view);
    this.review();
  }

  /** Any change among the peers may end a doubt about some keys, so this server claims its keys again. */
  private review(): void {
    const { self, ids } = this;
    this.dissenters = this.peers.flatMap(({ url, heartbeat }): Cluster['dissenters'] => {
      if (heartbeat?.id === undefined || url === self?.url) return [];
      if (heartbeat.id === self?.id) return [{ url }];
      return heartbeat.ids === ids ? [] : [{ url, ring: ringOf(heartbeat.ids) }];
    });
    if (self !== undefined || this.checking === undefined) this.ownership.take(ids, self?.id);
  }
}
