import type { Batcher } from './batcher.js';
import { LarderTimeoutError } from './errors.js';
import type { Entry, GetOrSetOptions, SetOptions, SetResult, Value } from './types.js';
import type { Outcome } from './wire.js';
import { BYTES_TYPE, entryIn, textsOf } from './wire.js';

const RENEWALS_PER_LEASE = 3;

type Compute = () => Value | Promise<Value>;

/** What `SingleFlight` needs of the client. */
export interface SingleFlightTarget {
  batcher: Batcher;
  get(key: string): Promise<Entry | undefined>;
  put(key: string, value: Value, options: SetOptions, lease: string): Promise<SetResult>;
}

/** `getOrSet`: one caller of all holds a lease and computes. Of this process's callers, one at a time asks the server. */
export class SingleFlight {
  /** Each resolves to its value if the policy declined that, so that it cannot be read back. */
  private readonly leaders = new Map<string, Promise<Entry | undefined>>();

  constructor(private readonly target: SingleFlightTarget) {}

  async getOrSet(key: string, compute: Compute, options: GetOrSetOptions): Promise<Entry> {
    for (let leader = this.leaders.get(key); leader !== undefined; leader = this.leaders.get(key)) {
      const declined = await within(leader, options.waitMs);
      const entry = (await this.target.get(key)) ?? (declined && { ...declined, value: Buffer.from(declined.value) });
      if (entry !== undefined) return entry;
    }
    const led = this.lead(key, compute, options).finally(() => this.leaders.delete(key));
    this.leaders.set(
      key,
      led.then(
        ({ entry, declined }) => (declined ? entry : undefined),
        () => undefined,
      ),
    );
    return (await led).entry;
  }

  private async lead(
    key: string,
    compute: Compute,
    options: GetOrSetOptions,
  ): Promise<{ entry: Entry; declined?: boolean }> {
    const { leaseMs = 10_000, waitMs, ...setOptions } = options;
    const outcome = await this.ask(key, leaseMs, waitMs);
    const { lease } = outcome;
    if (lease === undefined) return { entry: entryIn(outcome), declined: outcome.etag === undefined };
    // If one of these fails, the lease lapses by itself.
    const onLease = (op: 'touch' | 'delete', ttl?: number) =>
      this.target.batcher.run({ op, key, options: textsOf({ lease, ttl }) }, () => {}).catch(() => {});
    const renewal = setInterval(() => onLease('touch', leaseMs / 1000), leaseMs / RENEWALS_PER_LEASE).unref();
    try {
      const value = Buffer.from(await compute());
      const result = await this.target.put(key, value, setOptions, lease).catch((error) => {
        // Overtaken: the value is still this caller's answer.
        if (error.code !== 'lease_lost') throw error;
      });
      const { contentType = BYTES_TYPE, contentEncoding } = setOptions;
      const entry = { value, contentType, contentEncoding, etag: result?.stored ? result.etag : undefined };
      return { entry, declined: result?.stored === false && result.reason === 'admission' };
    } catch (error) {
      await onLease('delete');
      throw error;
    } finally {
      clearInterval(renewal);
    }
  }

  /** With no `waitMs`, it waits for as long as the holder works and the server answers. */
  private async ask(key: string, leaseMs: number, waitMs: number | undefined): Promise<Outcome> {
    const { batcher } = this.target;
    const lease = { seconds: leaseMs / 1000, waitMs: waitMs ?? 3 * leaseMs };
    for (;;) {
      try {
        return await batcher.run({ op: 'get', key, lease }, (outcome) => outcome);
      } catch (error) {
        if (waitMs !== undefined || !(error instanceof LarderTimeoutError)) throw error;
        await batcher.run({ op: 'head', key }, () => {});
      }
    }
  }
}

function within<Result>(work: Promise<Result>, ms: number | undefined): Promise<Result> {
  if (ms === undefined) return work;
  return new Promise((resolve, reject) => {
    const late = () =>
      reject(new LarderTimeoutError('timeout', `Another caller did not give the value within ${ms} ms.`));
    const timer = setTimeout(late, Math.min(ms, 2 ** 31 - 1));
    work.then(resolve).finally(() => clearTimeout(timer));
  });
}
