import type { Batch, Call, Sending } from './call.js';
import { atDeadline, Deadline } from './deadlines.js';
import { LarderTimeoutError } from './errors.js';
import { KeyOrder } from './key-order.js';
import { Outstanding } from './outstanding.js';
import { afterPromises, atEndOfTurn, now, setTimer } from './runtime.js';
import type { Server } from './server.js';
import type { Reply, Servers } from './servers.js';
import { MAX_REPEATS } from './servers.js';
import type { Answer, HttpRequest } from './transport.js';
import type { Operation, Outcome } from './wire.js';
import { errorIn, isRead, isRepeatable, itemFor, itemsIn, outcomeOfAnswer, outcomeOfItem, requestFor } from './wire.js';

const MAX_ITEMS = 1000;
const MAX_BODY_BYTES = 256 * 1024;
/** A longer value travels alone, since JSON would cost more than a request of its own. */
const MAX_ITEM_BYTES = 32 * 1024;
const ITEM_OVERHEAD_BYTES = 48;
/** Fewer calls than this are not worth two requests. */
const MIN_CALLS_TO_SPLIT = 32;
/** When a server says that batches do not pay there, calls travel alone for this long. */
const UNBATCHED_MS = 60_000;
/** In a cluster, calls wait up to this long for the requests before them to end, and then leave together. */
const MAX_HOLD_MS = 5;
/** A call joins the deadline of those before it only if they were made this recently. */
const SAME_DEADLINE_MS = 2;

/** Sends the calls of one turn of the event loop together, keeps those on one key in order, and ends each on time. */
export class Batcher {
  private ready: Call[] = [];
  private readonly order = new KeyOrder((call) => this.enqueue(call, true));
  /** Calls whose key has come free. They are older than those in `ready`. */
  private released: Call[] = [];
  private deadline?: Deadline<Call>;
  private isScheduled = false;
  private batchesFrom = 0;
  private batchesUnderWay = 0;
  /** Without this, each answer's callers would be spread over all the servers, and batches would shrink to one call. */
  private readonly heldUntil = new Map<Server, number>();
  private isHoldTimed = false;

  private readonly calls = new Outstanding();
  private readonly writes = new Outstanding();
  private readonly batchPath: string;

  constructor(
    private readonly servers: Servers,
    private readonly cache: string,
    readonly timeoutMs: number,
  ) {
    this.batchPath = `/batch?ns=${encodeURIComponent(cache.toWellFormed())}`;
  }

  /** `read` turns the outcome into the caller's result, or throws. */
  run<Result>(operation: Operation, read: (outcome: Outcome) => Result): Promise<Result> {
    const { value, options, lease } = operation;
    const isAlone = (value?.length ?? 0) > MAX_ITEM_BYTES || options?.lease !== undefined;
    const deadline = lease === undefined ? this.sharedDeadline() : this.newDeadline(lease.waitMs);
    const group = this.calls.join();
    const writeGroup = isRead(operation) ? undefined : this.writes.join();
    return new Promise<Result>((resolve, reject) => {
      const call: Call = {
        operation,
        read,
        resolve,
        reject,
        isAlone,
        repeats: MAX_REPEATS,
        group,
        writeGroup,
        deadline,
        index: 0,
        sending: undefined,
        hasEnded: false,
      };
      call.index = deadline.add(call);
      this.enqueue(call, false);
    });
  }

  /** Sends a request about the whole cache once the writes made so far have ended, one way or another. */
  afterWrites(request: HttpRequest): Promise<Answer> {
    const { servers, timeoutMs } = this;
    return this.track(
      new Promise((resolve, reject) => {
        let abandon: (() => void) | undefined;
        const cancel = atDeadline(now() + timeoutMs, () => {
          abandon?.();
          abandon = () => {};
          reject(this.timeoutError(servers.all[0], timeoutMs));
        });
        void this.writes.ended().then(() => {
          const server = servers.all[Math.floor(Math.random() * servers.all.length)];
          abandon ??= servers.send(
            server,
            { ...request, isSlow: !server.transport.hasQuickToSpare },
            (answer, error) => {
              cancel();
              if (answer === undefined) reject(error);
              else resolve(answer);
            },
          );
        });
      }),
    );
  }

  /** Has `idle` wait for work that is more than one call. */
  track<Result>(work: Promise<Result>): Promise<Result> {
    const group = this.calls.join();
    return work.finally(() => group.leave());
  }

  /** Resolves once the calls made so far have ended. */
  idle(): Promise<unknown> {
    return this.calls.ended();
  }

  private sharedDeadline(): Deadline<Call> {
    if (this.deadline === undefined || now() + this.timeoutMs - this.deadline.at > SAME_DEADLINE_MS)
      this.deadline = this.newDeadline(this.timeoutMs);
    return this.deadline;
  }

  private newDeadline(ms: number): Deadline<Call> {
    return new Deadline(ms, (call) => {
      const { sending, operation } = call;
      this.finish(call, undefined, this.timeoutError(this.servers.ownerOf(this.cache, operation.key), ms));
      // The call may be in a queue for a moment longer, and should not keep its value alive meanwhile.
      operation.value = undefined;
      if (sending === undefined) this.order.forget(call);
      else if (sending.calls.every(({ hasEnded }) => hasEnded)) sending.abandon();
    });
  }

  private timeoutError({ origin }: Server, ms: number): LarderTimeoutError {
    return new LarderTimeoutError('timeout', `${origin} did not answer within ${Math.round(ms)} ms.`);
  }

  private enqueue(call: Call, isReleased: boolean): void {
    (isReleased ? this.released : this.ready).push(call);
    if (this.isScheduled) return;
    this.isScheduled = true;
    atEndOfTurn(() => {
      this.isScheduled = false;
      this.flush(false);
    });
  }

  /** If one batch held all the callers, the client and the server would take turns. So a busy client sends two. */
  private flush(followsAnswer: boolean): void {
    if (this.ready.length + this.released.length === 0 || this.holds()) return;
    const calls = this.released.length === 0 ? this.ready : this.released.concat(this.ready);
    this.ready = [];
    this.released = [];
    this.order.compact();
    const mayBatch = this.batchesFrom === 0 || now() > this.batchesFrom;

    // A cluster's servers already work side by side, so splitting a batch would only add requests.
    const splits =
      followsAnswer && !this.servers.isCluster && this.batchesUnderWay === 0 && calls.length >= MIN_CALLS_TO_SPLIT;
    const maxItems = Math.min(MAX_ITEMS, splits ? Math.ceil(calls.length / 2) : Infinity);
    const batches = new Map<Server, Batch>();
    for (const call of calls) {
      if (call.hasEnded) continue;
      const { key, value } = call.operation;
      const server = this.servers.ownerOf(this.cache, key);

      if (call.isAlone || !mayBatch) {
        if (this.order.acquire(call)) this.sendAlone(server, call);
        continue;
      }
      let batch = batches.get(server);
      if (batch === undefined || batch.calls.length === maxItems || batch.bytes > MAX_BODY_BYTES) {
        if (batch !== undefined) this.sendBatch(server, batch.calls);
        batch = { calls: [], bytes: 0 };
        batches.set(server, batch);
      }
      if (!this.order.acquire(call, batch)) continue;
      batch.calls.push(call);
      batch.bytes += ITEM_OVERHEAD_BYTES + key.length + (value?.length ?? 0);
    }
    for (const [server, batch] of batches) {
      // In a batch, a hit never waits for a connection that loads are keeping busy.
      if (batch.calls.length === 1 && server.transport.hasQuickToSpare) this.sendAlone(server, batch.calls[0]);
      else if (batch.calls.length > 0) this.sendBatch(server, batch.calls);
    }
  }

  private holds(): boolean {
    if (this.heldUntil.size === 0 || Math.max(...this.heldUntil.values()) <= now()) return false;
    if (this.isHoldTimed) return true;
    this.isHoldTimed = true;
    setTimer(MAX_HOLD_MS, () => {
      this.isHoldTimed = false;
      this.flush(false);
    });
    return true;
  }

  private finish(call: Call, outcome: Outcome | undefined, failure?: unknown): void {
    if (call.hasEnded) return;
    call.hasEnded = true;
    call.deadline.remove(call.index);
    try {
      if (outcome === undefined) call.reject(failure);
      else call.resolve(call.read(outcome) as never);
    } catch (error) {
      call.reject(error);
    }
    call.group.leave();
    call.writeGroup?.leave();
  }

  /** `reply` is called exactly once, without an answer or an error if the request was abandoned. */
  private send(server: Server, request: HttpRequest, calls: Call[], reply: Reply): void {
    const end: Reply = (answer, error, wasClosed) => {
      for (const call of calls) call.sending = undefined;
      this.heldUntil.delete(server);
      reply(answer, error, wasClosed);
      // The callers' next calls leave at once, so that the server works on them while other answers are read here.
      if (this.servers.hasRing || (answer !== undefined && (calls.length > 1 || this.calls.isEmpty)))
        afterPromises(() => this.flush(true));
    };
    const sending: Sending = {
      calls,
      abandon() {
        abandon();
        end(undefined);
      },
    };
    for (const call of calls) call.sending = sending;
    if (this.servers.hasRing) this.heldUntil.set(server, now() + MAX_HOLD_MS);
    const abandon = this.servers.send(server, request, end);
  }

  private sendAlone(server: Server, call: Call): void {
    const { operation } = call;
    const { transport } = server;
    // A wait for another caller's lease must not hold up the write that could end it.
    const holdsKey = operation.lease === undefined;
    const asItem = !transport.keepsDots && (operation.key === '.' || operation.key === '..');
    const request: HttpRequest = asItem
      ? { method: 'POST', path: this.batchPath, body: `[${itemFor(operation)}]` }
      : requestFor(this.cache, operation);
    request.isSlow =
      !transport.hasQuickToSpare && (operation.op === 'get' || (operation.value?.length ?? 0) > MAX_ITEM_BYTES);
    if (!holdsKey) this.order.release(call);
    this.send(server, request, [call], (answer, error) => {
      if (holdsKey) this.order.release(call);
      const [item] = (asItem && answer !== undefined && itemsIn(answer, 1)) || [];
      this.finish(call, item ? outcomeOfItem(item) : answer && outcomeOfAnswer(answer), error);
    });
  }

  private sendBatch(server: Server, calls: Call[]): void {
    let body = '[';
    for (let i = 0; i < calls.length; i++) body += itemFor(calls[i].operation) + (i + 1 < calls.length ? ',' : ']');
    this.batchesUnderWay++;
    this.send(
      server,
      { method: 'POST', path: `${this.batchPath}&independent=true`, body },
      calls,
      (answer, error, wasClosed) => {
        this.batchesUnderWay--;
        if (answer !== undefined) this.servers.noteBatchAnswer(answer);
        const results = answer && itemsIn(answer, calls.length);
        const refusal = answer === undefined || results !== undefined ? undefined : outcomeOfAnswer(answer);
        if (answer?.headers['larder-batching'] === 'off' || refusal?.code === 'unknown_parameter')
          this.batchesFrom = now() + UNBATCHED_MS;
        // The calls of a batch that was refused as a whole each get their own answer by going alone.
        const isRefused =
          refusal !== undefined && ((refusal.status >= 400 && refusal.status < 500) || refusal.code === 'busy');
        for (let i = 0; i < calls.length; i++) {
          const call = calls[i];
          call.isAlone = isRefused || results?.[i].deferred === true;
          const isSentAgain =
            call.isAlone || (wasClosed === true && isRepeatable(call.operation) && call.repeats-- > 0);
          this.order.release(call, isSentAgain && !call.hasEnded);
          if (!isSentAgain) this.finish(call, results && outcomeOfItem(results[i]), refusal ? errorIn(refusal) : error);
        }
      },
    );
  }
}
