import type { Batch, Call } from './call.js';
import { isRead } from './wire.js';

const MAX_KEYS_COPIED = 1000;

/** The calls on one key that are under way, and those that must wait for them. */
interface KeyQueue {
  underWay: number;
  hasWrite: boolean;
  /** The batch that holds all the calls under way, if one does. The server keeps the order within a batch. */
  batch?: Batch;
  /** These calls are to be sent again, ahead of those that wait. */
  returned?: Call[];
  waiting?: Set<Call>;
}

/** Makes the calls on one key take effect in the order in which they were made. Reads need not wait for reads. */
export class KeyOrder {
  private queues = new Map<string, KeyQueue>();

  /** `onReady` is given each call that may now be tried again, in order. */
  constructor(private readonly onReady: (call: Call) => void) {}

  /** Returns false if the call has to wait for others on its key. */
  acquire(call: Call, batch?: Batch): boolean {
    const isWrite = !isRead(call.operation);
    const queue = this.queues.get(call.operation.key);
    if (queue === undefined) {
      this.queues.set(call.operation.key, { underWay: 1, hasWrite: isWrite, batch });
      return true;
    }
    const isTogether = batch !== undefined && queue.batch === batch;
    if ((queue.waiting ?? queue.returned) !== undefined || (!isTogether && (isWrite || queue.hasWrite))) {
      queue.waiting ??= new Set();
      queue.waiting.add(call);
      return false;
    }
    queue.underWay++;
    queue.hasWrite ||= isWrite;
    if (!isTogether) queue.batch = undefined;
    return true;
  }

  release(call: Call, isSentAgain = false): void {
    const queue = this.queues.get(call.operation.key) as KeyQueue;
    if (isSentAgain) queue.returned = [...(queue.returned ?? []), call];
    if (--queue.underWay > 0) return;
    this.queues.delete(call.operation.key);
    if (queue.returned !== undefined) for (const next of queue.returned) this.onReady(next);
    if (queue.waiting !== undefined) for (const next of queue.waiting) this.onReady(next);
  }

  /** Drops a call that has timed out while it waited. */
  forget(call: Call): void {
    this.queues.get(call.operation.key)?.waiting?.delete(call);
  }

  /** A Map's outgrown tables point to the next, so a long-lived one would keep every call from the young collector. */
  compact(): void {
    if (this.queues.size < MAX_KEYS_COPIED) this.queues = this.queues.size === 0 ? new Map() : new Map(this.queues);
  }
}
