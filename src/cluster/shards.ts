import type { Advice } from '../advisor/advisor.js';
import type { Description } from '../caches/description.js';
import type { Evicted, EvictRequest } from '../caches/eviction.js';
import type { KeyPage, KeyQuery } from '../caches/listing.js';
import { cacheNotFound } from '../caches/registry.js';
import type { TopKey, TopQuery } from '../caches/top.js';
import { highestOf } from '../caches/top.js';
import { Problem } from '../support/problem.js';
import type { Cluster } from './cluster.js';
import type { Described } from './merge.js';
import { mergeAdvice, mergeDescriptions, sum } from './merge.js';
import type { Caller, PeerRequest, Reply } from './messages.js';
import { cutOff, LOCAL_HEADER, problemIn } from './messages.js';
import type { Peer } from './peer.js';

interface Answer<Body> {
  peer: string;
  status: number;
  body: Body;
  bytes: number;
}

type Evictions = { evicted: Evicted[]; removed: number };

/** Cache-wide calls, made on every shard for one caller, with the answers merged. */
export class Shards {
  constructor(
    private readonly cluster: Cluster,
    private readonly caller: Caller,
  ) {}

  async describeAll(): Promise<Description[]> {
    const answers = await this.askAll<{ caches: Description[] }>('', { method: 'GET', path: '/caches' });
    const byName = new Map<string, Described[]>();
    for (const {
      peer,
      body: { caches },
    } of answers)
      for (const body of caches) byName.set(body.name, [...(byName.get(body.name) ?? []), { peer, body }]);
    return [...byName.values()].map(mergeDescriptions);
  }

  async describe(ns: string): Promise<Description> {
    const answers = await this.askAll<Description>(ns, { method: 'GET', path: `/caches/${ns}` });
    return mergeDescriptions(answers);
  }

  async configure(ns: string, settings: unknown): Promise<{ description: Description; created: boolean }> {
    const answers = await this.askAll<Description>(ns, {
      method: 'PUT',
      path: `/caches/${ns}`,
      body: JSON.stringify(settings),
    });
    return {
      description: mergeDescriptions(answers),
      created: answers.every(({ status }) => status === 201),
    };
  }

  async drop(ns: string): Promise<void> {
    await this.askAll(ns, { method: 'DELETE', path: `/caches/${ns}` });
  }

  async advice(ns: string): Promise<Advice> {
    const answers = await this.askAll<Advice>(ns, { method: 'GET', path: '/advice', query: { ns } });
    return mergeAdvice(answers.map(({ body }) => body));
  }

  async top(ns: string, query: TopQuery): Promise<TopKey[]> {
    const answers = await this.askAll<{ keys: TopKey[] }>(ns, { method: 'GET', path: '/top', query: { ns, ...query } });
    return highestOf(
      answers.flatMap(({ body }) => body.keys),
      query,
    );
  }

  async invalidate(query: { ns?: string; prefix?: string; tag?: string[]; all?: boolean }): Promise<number> {
    const answers = await this.askAll<{ removed: number }>(query.ns ?? '', {
      method: 'POST',
      path: '/invalidate',
      query,
    });
    return sum(answers, ({ body }) => body.removed);
  }

  /** `count` is for the cache as a whole, and no live entry goes while any shard has an expired one. */
  async evict(
    ns: string,
    { now, count, onlyExpired }: EvictRequest,
    mayChange: (name: string) => boolean,
  ): Promise<Evictions> {
    const call = (query: PeerRequest['query']): PeerRequest => ({
      method: 'POST',
      path: '/evict',
      query: { ns: ns || undefined, now, ...query },
    });
    if (onlyExpired && count === undefined) {
      return {
        evicted: [],
        removed: sum(await this.askAll<Evictions>(ns, call({ only: 'expired' })), ({ body }) => body.removed),
      };
    }
    // This first call evicts nothing. It sets every manual clock, and fails before anything is lost if a shard is down.
    await this.askAll(ns, call({ count: 0 }));
    const evicted: Evicted[] = [];
    for (const name of ns === '' ? (await this.describeAll()).map((cache) => cache.name).filter(mayChange) : [ns]) {
      const goal = evicted.length + (count ?? 1);
      const take = async (peer: Peer, steps: number, only?: string) => {
        const answer = steps > 0 ? await this.ask<Evictions>(peer, call({ ns: name, count: steps, only })) : undefined;
        for (const step of answer?.body.evicted ?? []) evicted.push(step);
      };
      const peers = this.cluster.rotated();
      for (const peer of peers) await take(peer, goal - evicted.length, 'expired');
      if (onlyExpired) continue;
      for (const [i, peer] of peers.entries())
        await take(peer, Math.ceil((goal - evicted.length) / (peers.length - i)));
      for (const peer of peers) await take(peer, goal - evicted.length);
    }
    return { evicted, removed: evicted.length };
  }

  /** Entries already taken must reach the caller, so a shard that fails is named beside them. */
  async pop(ns: string, count: number, maxBytes: number): Promise<{ entries: unknown[]; failedPeers?: string[] }> {
    const entries: unknown[] = [];
    const failures = new Map<string, Problem>();
    let found = false;
    let bytes = 0;
    for (const peer of this.cluster.rotated()) {
      if (found && (entries.length === count || bytes >= maxBytes)) break;
      try {
        const query = { ns, count: count - entries.length };

        const answer = await this.ask<{ entries: unknown[] }>(peer, {
          method: 'POST',
          path: '/pop',
          query,
        });
        found ||= answer !== undefined;
        bytes += answer?.bytes ?? 0;
        entries.push(...(answer?.body.entries ?? []));
      } catch (error) {
        failures.set(peer.url, error as Problem);
      }
    }
    if (failures.size > 0 && entries.length === 0) throw combine([...failures.values()]);
    if (!found) throw cacheNotFound(ns);
    return { entries, failedPeers: failures.size > 0 ? [...failures.keys()] : undefined };
  }

  /** Lists one shard after another. A cursor holds the shard's number and that shard's own cursor. */
  async keys(ns: string, { prefix, key, tag, limit, cursor = '0.' }: KeyQuery): Promise<KeyPage> {
    const { peers } = this.cluster;
    const start = /^(\d{1,4})\.(.*)$/.exec(cursor);
    if (start === null) throw new Problem('invalid_parameter', 'cursor must be the one that the previous page gave.');
    const keys: KeyPage['keys'] = [];
    let found = cursor !== '0.';
    for (let shard = Number(start[1]), own = start[2]; shard < peers.length; shard++, own = '') {
      if (keys.length === limit) return { keys, cursor: `${shard}.` };
      const query = { ns, prefix, key, tag, limit: limit - keys.length, cursor: own };
      const answer = await this.ask<KeyPage>(peers[shard], { method: 'GET', path: '/keys', query });
      if (answer === undefined) continue;
      found = true;
      keys.push(...answer.body.keys);
      if (answer.body.cursor !== null) return { keys, cursor: `${shard}.${answer.body.cursor}` };
    }
    if (!found) throw cacheNotFound(ns);
    return { keys, cursor: null };
  }

  /** Sends a request with the caller's own token, marked so that it is not passed on again. */
  private async send(peer: Peer, { method, path, query = {}, body }: PeerRequest): Promise<Reply> {
    const { cluster, caller } = this;
    const pairs = Object.entries(query).flatMap(([name, given]) =>
      [given ?? []].flat().map((value): [string, string] => [name, `${value}`]),
    );
    const headers = { ...(caller.authorization && { authorization: caller.authorization }), [LOCAL_HEADER]: '1' };
    const request = { method, path: pairs.length > 0 ? `${path}?${new URLSearchParams(pairs)}` : path, headers, body };
    await cluster.pending('', []);
    if (peer === cluster.self) return cluster.callSelf(request);
    const response = await peer.request(() => request);
    return { status: response.statusCode, body: Buffer.from(await response.body.arrayBuffer()) };
  }

  /** Resolves to undefined if the peer has no such cache, which happens when caches are created by first writes. */
  private async ask<Body>(server: Peer, request: PeerRequest): Promise<Answer<Body> | undefined> {
    const peer = server.url;
    const { status, body } = await this.send(server, request).catch((error) => {
      throw new Problem('peer_failed', cutOff(server, error).message);
    });
    const problem = status >= 400 ? problemIn(body) : undefined;
    if (problem?.code === 'cache_not_found') return undefined;
    // This server took the caller's token, so a peer that does not is set up wrongly.
    if (problem !== undefined && status < 500 && status !== 401) throw problem;
    try {
      if (status < 300)
        return { peer, status, bytes: body.length, body: status === 204 ? undefined : JSON.parse(body.toString()) };
    } catch {}
    throw new Problem('peer_failed', `${peer} answered ${status}: ${problem?.message ?? 'not as Larder does.'}`);
  }

  private async askAll<Body>(ns: string, request: PeerRequest): Promise<Answer<Body>[]> {
    const { peers } = this.cluster;
    const settled = await Promise.allSettled(peers.map((peer) => this.ask<Body>(peer, request)));
    const failures = settled.flatMap((result) => (result.status === 'rejected' ? [result.reason as Problem] : []));
    if (failures.length === settled.length && failures.every(({ status }) => status < 500)) throw failures[0];
    if (failures.length > 0) {
      const named = settled.flatMap((result, i) =>
        result.status === 'rejected' ? [naming(peers[i].url, result.reason)] : [],
      );
      throw combine(named, request.method === 'GET' ? '' : ' The other servers have done it: repeat the call.');
    }
    const answers = settled.flatMap((result) => (result.status === 'fulfilled' && result.value ? [result.value] : []));
    if (answers.length === 0) throw cacheNotFound(ns);
    return answers;
  }
}

function naming(peer: string, problem: Problem): Problem {
  return problem.code === 'peer_failed' ? problem : new Problem('peer_failed', `${peer} refused: ${problem.message}`);
}

function combine(problems: Problem[], advice = ''): Problem {
  return new Problem(problems[0].code, problems.map(({ message }) => message).join(' ') + advice);
}
