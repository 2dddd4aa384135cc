import { bytesOf, notAValue, readMs, wrong } from './arguments.js';
import type { Batcher } from './batcher.js';
import { atDeadline } from './deadlines.js';
import { LarderTimeoutError } from './errors.js';
import { now, setTimer } from './runtime.js';
import type { Entry, GetOrSetOptions, SetResult, Value } from './types.js';
import type { Outcome, Texts } from './wire.js';
import { BYTES_TYPE, entryIn, isMiss, textsOf, valueIn } from './wire.js';

const RENEWALS_PER_LEASE = 3;
/** However short waitMs is, a request gets this long for its round trip. */
const MIN_REQUEST_MS = 250;

type Compute = () => Value | Promise<Value>;

export interface SingleFlightTarget {
  batcher: Batcher;
  get(key: string): Promise<Entry | undefined>;
  put(key: string, value: Buffer, options?: Texts): Promise<SetResult>;
  /** Throws the error again, unless the client is to go on without its cache. */
  tolerate(error: unknown): void;
  /** Reports a failure that the caller is spared. */
  report(error: unknown): void;
}

/** What the callers that waited for a leader get. With neither field, they read the key themselves. */
interface Shared {
  /** A value that is not in the cache, and so cannot be read from it. */
  unstored?: Entry;
  failure?: { error: unknown };
}

/** Implements `getOrSet`. Of this process's callers for a key, one leads: it asks the server for a lease, and computes. */
export class SingleFlight {
  private readonly leaders = new Map<string, Promise<Shared>>();

  constructor(private readonly target: SingleFlightTarget) {}

  async getOrSet(key: string, compute: Compute, options: GetOrSetOptions, write: Texts): Promise<Entry> {
    if (typeof compute !== 'function') throw wrong('compute must be a function that gives the value.');
    const leaseMs = readMs('leaseMs', options.leaseMs, 1) ?? 10_000;
    const waitUntil = now() + (readMs('waitMs', options.waitMs, 0) ?? Infinity);
    for (let leader = this.leaders.get(key); leader !== undefined; leader = this.leaders.get(key)) {
      const { unstored, failure } = await until(waitUntil, leader);
      if (failure !== undefined) throw failure.error;
      // A stored value is read again, since the key may have changed after the leader's write.
      const entry =
        (await this.target.get(key).catch((error) => (unstored ? undefined : Promise.reject(error)))) ??
        copyOf(unstored);
      if (entry !== undefined) return entry;
    }
    const shared: Shared = {};
    const led = this.lead(key, compute, write, leaseMs, waitUntil, shared).finally(() => this.leaders.delete(key));
    const share = () => shared;
    this.leaders.set(key, led.then(share, share));
    return led;
  }

  private async lead(
    key: string,
    compute: Compute,
    write: Texts,
    leaseMs: number,
    waitUntil: number,
    shared: Shared,
  ): Promise<Entry> {
    const { target } = this;
    const outcome = await this.ask(key, leaseMs, waitUntil).catch((error) => {
      // The callers that wait would each meet the same failure, unless it is only this one's waitMs that has run out.
      if (now() < waitUntil) shared.failure = { error };
      target.tolerate(error);
      shared.failure = undefined;
    });
    if (outcome?.status === 200) {
      const entry = entryIn(outcome);
      if (entry.etag === undefined) shared.unstored = copyOf(entry);
      return entry;
    }
    const lease = outcome?.lease;
    const endLease = this.holdLease(key, lease, leaseMs);
    let computed: unknown;
    try {
      computed = await compute();
    } catch (error) {
      shared.failure = { error };
      endLease(true);
      throw error;
    }
    const value = bytesOf(computed);
    const entry = {
      value: value ?? (computed as Buffer),
      contentType: write.contentType ?? BYTES_TYPE,
      contentEncoding: write.contentEncoding,
    };
    if (value === undefined) target.report(notAValue("getOrSet's value was not stored. It", computed));
    const storing = outcome && value && target.put(key, Buffer.from(value), textsOf({ ...write, lease }));
    const result = await storing?.catch((error) => {
      if (error.code !== 'lease_lost') target.report(error);
      return error.code === 'lease_lost' ? ('superseded' as const) : undefined;
    });
    endLease(result === undefined);
    if (result !== 'superseded' && !result?.stored) shared.unstored = copyOf(entry);
    return { ...entry, etag: result !== 'superseded' && result?.stored ? result.etag : undefined };
  }

  /** Renews a lease until the returned function is called. If a renewal fails, the lease lapses by itself. */
  private holdLease(key: string, lease: string | undefined, leaseMs: number): (givesUp: boolean) => void {
    if (lease === undefined) return () => {};
    const send = (op: 'touch' | 'delete', ttl?: number) =>
      void this.target.batcher.run({ op, key, options: textsOf({ lease, ttl }) }, () => {}).catch(() => {});
    const renew = () => {
      send('touch', leaseMs / 1000);
      cancel = setTimer(leaseMs / RENEWALS_PER_LEASE, renew);
    };
    let cancel = setTimer(leaseMs / RENEWALS_PER_LEASE, renew);
    return (givesUp) => {
      cancel();
      if (givesUp) send('delete');
    };
  }

  /** Gets the value or a lease. With no waitMs, it waits for as long as the holder works and the server answers. */
  private ask(key: string, leaseMs: number, waitUntil: number): Promise<Outcome> {
    const { batcher } = this.target;
    const waitMs = Math.max(waitUntil - now(), Math.min(MIN_REQUEST_MS, batcher.timeoutMs));
    return batcher.run({ op: 'get', key, lease: { seconds: leaseMs / 1000, waitMs } }, (outcome) => {
      if (!isMiss(outcome)) valueIn(outcome);
      return outcome;
    });
  }
}

const copyOf = (entry: Entry | undefined) => entry && { ...entry, value: bytesOf(entry.value) ?? entry.value };

function until<Result>(deadline: number, work: Promise<Result>): Promise<Result> {
  if (deadline === Infinity) return work;
  return new Promise((resolve, reject) => {
    const cancel = atDeadline(deadline, () =>
      reject(new LarderTimeoutError('timeout', 'Another caller did not give the value within waitMs.')),
    );
    work.then(resolve).finally(cancel);
  });
}
