import type { Answer, Connection } from './connection.js';
import { MAX_REPEATS, wasClosed } from './connection.js';
import type { Group } from './outstanding.js';
import { Outstanding } from './outstanding.js';
import type { ItemResult, Operation, Outcome } from './wire.js';
import { errorIn, isRead, isRepeatable, itemFor, jsonIn, outcomeOfAnswer, outcomeOfItem, requestFor } from './wire.js';

const MAX_ITEMS = 1000;
const MAX_BODY_BYTES = 256 * 1024;
/** A longer value travels alone: JSON would cost more than a request of its own. */
const MAX_ITEM_BYTES = 32 * 1024;
const ITEM_OVERHEAD_BYTES = 48;
/** How long a server's word holds that batches do not pay there. */
const UNBATCHED_MS = 60_000;

interface Pending {
  operation: Operation;
  read(outcome: Outcome): unknown;
  resolve(result: never): void;
  reject(error: unknown): void;
  /** It is not for a batch. */
  alone: boolean;
  repeats: number;
  /** Its marks in `calls` and `writes`. */
  group: Group;
  writeGroup?: Group;
}

/** The calls on one key that are under way, and those that must wait for them. */
interface KeyQueue {
  underWay: number;
  writes: boolean;
  /** The batch that holds all that are under way, if one does. The server keeps the order within it. */
  batch?: Pending[];
  /** To be sent again, ahead of those that wait. */
  returned?: Pending[];
  waiting?: Pending[];
}

/** Sends the calls of one turn of the event loop as one request, and keeps those on one key in order. */
export class Batcher {
  private ready: Pending[] = [];
  /** Older than those in `ready`. */
  private released: Pending[] = [];
  private queues = new Map<string, KeyQueue>();
  private scheduled = false;
  private batchesFrom = 0;
  private readonly calls = new Outstanding();
  private readonly writes = new Outstanding();

  constructor(
    private readonly connection: Connection,
    private readonly cache: string,
  ) {}

  /** `read` turns the outcome into the caller's result, or throws. */
  run<Result>(operation: Operation, read: (outcome: Outcome) => Result): Promise<Result> {
    const { key, value, options } = operation;
    const alone = typeof key !== 'string' || (value?.length ?? 0) > MAX_ITEM_BYTES || options?.lease !== undefined;
    const group = this.calls.join();
    const writeGroup = isRead(operation) ? undefined : this.writes.join();
    this.schedule();
    return new Promise<Result>((resolve, reject) => {
      this.ready.push({ operation, read, resolve, reject, alone, repeats: MAX_REPEATS, group, writeGroup });
    });
  }

  /** Runs a call on the whole cache once the writes made so far have ended, one way or another. */
  async afterWrites<Result>(send: () => Promise<Result>): Promise<Result> {
    const group = this.calls.join();
    try {
      await this.writes.ended();
      return await send();
    } finally {
      group.leave();
    }
  }

  /** Resolves once the calls made so far have ended. */
  idle(): Promise<unknown> {
    return this.calls.ended();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    setImmediate(() => this.flush());
  }

  private flush(): void {
    const calls = this.released.length === 0 ? this.ready : this.released.concat(this.ready);
    this.ready = [];
    this.released = [];
    this.scheduled = false;
    // A Map's outgrown tables point to the next, so one that lived on would keep every call from the young collector.
    if (this.queues.size < MAX_ITEMS) this.queues = this.queues.size === 0 ? new Map() : new Map(this.queues);
    const batches = this.batchesFrom === 0 || performance.now() > this.batchesFrom;
    let batch: Pending[] = [];
    let bytes = 0;
    for (const call of calls) {
      const { key, value } = call.operation;
      if (call.alone || !batches) {
        if (this.acquireKey(call)) this.sendAlone(call);
        continue;
      }
      if (batch.length === MAX_ITEMS || bytes > MAX_BODY_BYTES) {
        this.sendBatch(batch);
        [batch, bytes] = [[], 0];
      }
      if (!this.acquireKey(call, batch)) continue;
      batch.push(call);
      bytes += ITEM_OVERHEAD_BYTES + key.length + (value?.length ?? 0);
    }
    // In a batch a hit never waits for a connection that loads are keeping busy.
    if (batch.length === 1 && this.connection.hasQuickToSpare) this.sendAlone(batch[0]);
    else if (batch.length > 0) this.sendBatch(batch);
  }

  /** False if the call has to wait for others on its key. Reads need not wait for reads. */
  private acquireKey(call: Pending, batch?: Pending[]): boolean {
    const writes = !isRead(call.operation);
    const queue = this.queues.get(call.operation.key);
    if (queue === undefined) {
      this.queues.set(call.operation.key, { underWay: 1, writes, batch });
      return true;
    }
    const isTogether = batch !== undefined && queue.batch === batch;
    if ((queue.waiting ?? queue.returned) !== undefined || (!isTogether && (writes || queue.writes))) {
      queue.waiting ??= [];
      queue.waiting.push(call);
      return false;
    }
    queue.underWay++;
    queue.writes ||= writes;
    if (!isTogether) queue.batch = undefined;
    return true;
  }

  private releaseKey(call: Pending, again = false): void {
    const queue = this.queues.get(call.operation.key) as KeyQueue;
    if (again) queue.returned = [...(queue.returned ?? []), call];
    if (--queue.underWay > 0) return;
    this.queues.delete(call.operation.key);
    if ((queue.returned ?? queue.waiting) === undefined) return;
    for (const next of [queue.returned ?? [], queue.waiting ?? []].flat()) this.released.push(next);
    this.schedule();
  }

  private finish(call: Pending, outcome: Outcome | undefined, failure?: unknown): void {
    try {
      if (outcome === undefined) call.reject(failure);
      else call.resolve(call.read(outcome) as never);
    } catch (error) {
      call.reject(error);
    }
    call.group.leave();
    call.writeGroup?.leave();
  }

  private sendAlone(call: Pending): void {
    const { operation } = call;
    const { connection } = this;
    // A wait for another's lease must not hold up the write that could end it.
    const holdsTurn = operation.lease === undefined;
    const end = (outcome: Outcome | undefined, failure?: unknown) => {
      if (holdsTurn) this.releaseKey(call);
      this.finish(call, outcome, failure);
    };
    if (!holdsTurn) this.releaseKey(call);
    try {
      const request = requestFor(this.cache, operation);
      request.isSlow =
        !connection.hasQuickToSpare && (operation.op === 'get' || (operation.value?.length ?? 0) > MAX_ITEM_BYTES);
      connection.send(request).then(
        (answer) => end(outcomeOfAnswer(answer)),
        (error) => end(undefined, error),
      );
    } catch (error) {
      end(undefined, error);
    }
  }

  private sendBatch(batch: Pending[]): void {
    const body = JSON.stringify(batch.map(({ operation }) => itemFor(operation)));
    const path = `/batch?ns=${encodeURIComponent(this.cache.toWellFormed())}&independent=true`;
    this.connection
      .send({ method: 'POST', path, body })
      .then((answer) => this.resultsIn(answer, batch.length))
      .then(
        (results) => {
          for (let i = 0; i < batch.length; i++) {
            const call = batch[i];
            call.alone = results === undefined || results[i].deferred === true;
            this.releaseKey(call, call.alone);
            if (!call.alone) this.finish(call, outcomeOfItem((results as ItemResult[])[i]));
          }
        },
        (error) => {
          for (const call of batch) {
            const again = wasClosed(error.cause) && isRepeatable(call.operation) && call.repeats-- > 0;
            this.releaseKey(call, again);
            if (!again) this.finish(call, undefined, error);
          }
        },
      );
  }

  /** Undefined if the batch was refused whole. Each call then gets its own answer by going alone. */
  private resultsIn(answer: Answer, count: number): ItemResult[] | undefined {
    const { status, headers } = answer;
    const { code } = status === 200 ? { code: undefined } : outcomeOfAnswer(answer);
    if (headers['larder-batching'] === 'off' || code === 'unknown_parameter')
      this.batchesFrom = performance.now() + UNBATCHED_MS;
    if ((status >= 400 && status < 500) || code === 'busy') return undefined;
    const results = jsonIn<ItemResult[]>(answer);
    if (results?.length !== count) throw errorIn({ status });
    return results;
  }
}
