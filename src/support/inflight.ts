import { Problem } from './problem.js';

/** Transfers up to this size are not counted; the limit on connections bounds them. */
export const UNCOUNTED_BYTES = 16 * 1024;
const MAX_SMALL_BYTES = 2 ** 20;
const MAX_WAITING = 10_000;

/**
 * The kind decides which pools a transfer may use. A `download` is an answer or a load from an origin, and has a
 * reserve that no `upload` can take. A `relay` waits for an origin or a disk, and a `forward` waits for another
 * server. Neither may hold the memory that the work it waits for will need.
 */
export type TransferKind = 'upload' | 'download' | 'relay' | 'forward';

/** A transfer may start while its pool is under the limit, so a pool passes that by one transfer at most. */
class Pool {
  bytes = 0;
  /** These bytes are held by transfers that have begun and are waiting to grow. */
  stuckBytes = 0;
  /** One transfer may grow past the limit, so that half-done transfers cannot wait on each other for ever. */
  overdrawn?: Reservation;

  constructor(readonly limit: number) {}

  get hasCapacity(): boolean {
    return this.bytes < this.limit;
  }
}

/** Bounds the memory held by uploads, origin loads and answers that their readers have not yet taken. */
export class Inflight {
  /** A transfer of up to this size has a pool that larger ones cannot use. */
  readonly smallBytes: number;
  readonly small: Pool;
  private readonly large: Pool;
  private readonly relayed: Pool;
  private readonly forwarded: Pool;
  private readonly downloadReserve: Pool;
  /** Each function tries to start a transfer, and returns whether it did. */
  private readonly waiting = new Set<() => boolean>();
  private readonly shares = new Map<object, { readers: number; reservation: Reservation }>();
  private waking = false;

  constructor(
    readonly limit: number,
    private readonly maxWaitMs: number,
  ) {
    this.smallBytes = Math.max(UNCOUNTED_BYTES, Math.min(MAX_SMALL_BYTES, limit / 32));
    this.small = new Pool(limit / 4);
    this.large = new Pool(limit);
    this.relayed = new Pool(limit / 2);
    this.forwarded = new Pool(limit / 4);
    this.downloadReserve = new Pool(limit / 4);
  }

  get bytes(): number {
    return this.small.bytes + this.large.bytes + this.relayed.bytes + this.forwarded.bytes + this.downloadReserve.bytes;
  }

  get hasWaiters(): boolean {
    return this.waiting.size > 0;
  }

  /** A transfer that `isLong` may not use the pool that is kept for small ones, however little it holds. */
  poolFor(bytes: number, kind: TransferKind = 'download', isLong = false): Pool {
    if (!isLong && bytes <= this.smallBytes && this.small.hasCapacity) return this.small;
    if (kind === 'relay') return this.relayed;
    if (kind === 'forward') return this.forwarded;
    return kind === 'download' && !this.large.hasCapacity ? this.downloadReserve : this.large;
  }

  /** A `body` that is already being sent needs no more memory. */
  hasCapacity(bytes: number, body?: object): boolean {
    return bytes <= UNCOUNTED_BYTES || this.poolFor(bytes).hasCapacity || (body !== undefined && this.shares.has(body));
  }

  /** Counts a body once, however many answers send it. Returns the function that ends this one's share. */
  share(body: object, bytes: number): () => void {
    const share = this.shares.get(body) ?? { readers: 0, reservation: new Reservation(this).take(bytes) };
    this.shares.set(body, share);
    share.readers++;
    return () => {
      if (--share.readers > 0) return;
      this.shares.delete(body);
      share.reservation.release();
    };
  }

  /**
   * Repeats `attempt` whenever memory is released. The attempt reserves its memory in the same step, so the next in the
   * queue sees it gone.
   */
  wait(attempt: () => boolean, patient = false): Promise<void> {
    if (this.waiting.size >= MAX_WAITING && !patient) return Promise.reject(this.busy());
    return new Promise((resolve, reject) => {
      const end = (settle: () => void) => {
        clearTimeout(timer);
        this.waiting.delete(retry);
        settle();
        return true;
      };
      const retry = () => {
        try {
          return attempt() && end(resolve);
        } catch (error) {
          return end(() => reject(error));
        }
      };
      const timer = patient ? undefined : setTimeout(() => end(() => reject(this.busy())), this.maxWaitMs);
      this.waiting.add(retry);
    });
  }

  /** The wait keeps this from running in the middle of the code that released the memory. */
  wake(): void {
    if (this.waking || this.waiting.size === 0) return;
    this.waking = true;
    queueMicrotask(() => {
      this.waking = false;
      for (const retry of this.waiting) retry();
    });
  }

  private busy(): Problem {
    return new Problem('busy', `Transfers under way hold maxInflightBytes (${this.limit}). Try again shortly.`);
  }
}

/** Holds one transfer's part of the budget. */
export class Reservation {
  bytes = 0;
  private pool?: Pool;
  private released = false;

  constructor(
    private readonly inflight: Inflight,
    private readonly kind: TransferKind = 'download',
    private readonly isLong = false,
  ) {}

  /** Reserves this much even over the limit. This is for memory that has been allocated already. */
  take(bytes: number): this {
    if (bytes > UNCOUNTED_BYTES) this.moveTo(this.inflight.poolFor(bytes, this.kind, this.isLong), bytes);
    return this;
  }

  /**
   * Reserves this much in all, or returns a promise to do so. A transfer that has not begun gives up after
   * stallTimeout, and one that has begun waits as long as it takes. Wait for one call before making the next.
   */
  growTo(bytes: number): Promise<void> | undefined {
    if (this.tryGrowing(bytes)) return undefined;
    const { inflight, pool, bytes: stuck } = this;
    if (pool === undefined || pool === inflight.small) return inflight.wait(() => this.tryGrowing(bytes));
    pool.stuckBytes += stuck;
    const grown = inflight.wait(() => this.tryGrowing(bytes), true);
    inflight.wake();
    return grown.finally(() => {
      pool.stuckBytes -= stuck;
    });
  }

  release(): void {
    this.released = true;
    if (this.pool?.overdrawn === this) this.pool.overdrawn = undefined;
    if (this.pool !== undefined) this.moveTo(undefined, 0);
  }

  /** Works like `growTo`, but returns false where that would wait. */
  tryGrowing(bytes: number): boolean {
    if (this.released || bytes <= Math.max(this.bytes, UNCOUNTED_BYTES)) return true;
    const { inflight, pool: own } = this;
    let pool = own;
    // Bodies that outgrow the small pool wait in it, so they may fill only half.
    const staysSmall = bytes <= inflight.smallBytes && inflight.small.bytes - this.bytes < inflight.small.limit / 2;
    if (pool === undefined) pool = inflight.poolFor(bytes, this.kind, this.isLong);
    else if (pool === inflight.small && !staysSmall) pool = inflight.poolFor(Infinity, this.kind);
    if (!pool.hasCapacity && pool !== inflight.small) {
      if (pool === own && pool.bytes - pool.stuckBytes < pool.limit / 2) pool.overdrawn ??= this;
      if (pool.overdrawn !== this) return false;
    }
    this.moveTo(pool, bytes);
    return true;
  }

  private moveTo(pool: Pool | undefined, bytes: number): void {
    if (this.pool !== undefined) this.pool.bytes -= this.bytes;
    if (this.pool !== undefined && this.pool !== pool) this.inflight.wake();
    if (pool !== undefined) pool.bytes += bytes;
    this.pool = pool;
    this.bytes = bytes;
  }
}
