import { setTimeout as sleep } from 'node:timers/promises';

import { freePort, type StartOptions, scratchFolder } from './processes.js';
import type { Server } from './servers.js';
import { startHaproxy, startLarder, startRoundRobin } from './servers.js';

const urlOf = (port: number) => `http://127.0.0.1:${port}`;

export const BALANCERS = { haproxy: startHaproxy, nginx: startRoundRobin, none: undefined };

export interface Layout {
  size?: number;
  /** How many of the servers are listed in `peers`. The others only forward. */
  listed?: number;
  balancer?: keyof typeof BALANCERS;
  options?: StartOptions & { main?: string };
}

/** Real servers, each with a dataDir, behind a real balancer. */
export class LocalCluster {
  readonly servers: Awaited<ReturnType<typeof startLarder>>[] = [];
  readonly dataDirs: string[];
  proxy?: Server;
  private turns = 0;

  static async start(settings: object, layout: Layout = {}): Promise<LocalCluster> {
    const { size = 3, listed = size, balancer = 'haproxy', options = {} } = layout;
    const [port, ...ports] = await Promise.all(Array.from({ length: size + 1 }, freePort));
    const cluster = new LocalCluster(settings, port, ports, listed, options);
    await Promise.all(ports.map((_, i) => cluster.startServer(i)));
    cluster.proxy = await BALANCERS[balancer]?.(ports, { ...options, port });
    if (options.main === undefined) await cluster.allUp();
    return cluster;
  }

  private constructor(
    private readonly settings: object,
    readonly proxyPort: number,
    readonly ports: number[],
    public listed: number,
    public options: NonNullable<Layout['options']>,
  ) {
    this.dataDirs = ports.map(() => scratchFolder());
  }

  /** Without a balancer, this is each server's port in turn. */
  get port(): number {
    return this.proxy?.port ?? this.ports[this.turns++ % this.ports.length];
  }

  get url(): string {
    return urlOf(this.port);
  }

  get peers(): string[] {
    return this.ports.slice(0, this.listed).map(urlOf);
  }

  async startServer(i: number, changes: object = {}): Promise<void> {
    this.servers[i] = await startLarder(
      { ...this.settingsOf(i), ...changes },
      { ...this.options, port: this.ports[i] },
    );
  }

  /** Gives these servers a list of the first `listed`, by a reload. */
  list(listed: number, servers: Iterable<number> = this.ports.keys()): void {
    this.listed = listed;
    for (const i of servers) this.servers[i].reload(this.settingsOf(i));
  }

  /** Resolves once every server sees every listed one up, with the same list. */
  async allUp(): Promise<void> {
    const giveUpAt = Date.now() + 30_000;
    for (const { url, process } of this.servers) {
      for (; process.child.exitCode === null && process.child.signalCode === null; await sleep(50)) {
        const { peers } = (await (await fetch(`${url}/cluster`)).json()) as { peers?: Record<string, unknown>[] };
        // A server that wants a token does not tell.
        if (peers === undefined) return sleep(1000);
        if (peers.length === this.listed && peers.every(({ state, agrees }) => state === 'up' && agrees)) break;
        if (Date.now() > giveUpAt) throw new Error(`${url} sees ${JSON.stringify(peers)}.`);
      }
    }
  }

  async restart(i: number, signal: NodeJS.Signals = 'SIGTERM'): Promise<void> {
    const { process } = this.servers[i];
    if ((await process.stop(signal)) !== 0 && signal !== 'SIGKILL')
      throw new Error(`A clean stop failed:\n${process.output}`);
    await this.startServer(i);
  }

  /** A new server with an empty dataDir takes the place of one that died. */
  replace(i: number): Promise<void> {
    this.dataDirs[i] = scratchFolder();
    return this.restart(i, 'SIGKILL');
  }

  async freeze(i: number, until: () => Promise<unknown>): Promise<void> {
    const { child } = this.servers[i].process;
    child.kill('SIGSTOP');
    await until().finally(() => child.kill('SIGCONT'));
  }

  async stop(): Promise<void> {
    await Promise.all([...this.servers, this.proxy].map((server) => server?.process.stop('SIGKILL')));
  }

  private settingsOf(i: number): object {
    return { ...this.settings, peers: this.peers, proxy: urlOf(this.proxyPort), dataDir: this.dataDirs[i] };
  }
}
