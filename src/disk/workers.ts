import { Worker } from 'node:worker_threads';
import { allocateShared, copyBytes, sharedBlocks } from '../support/shared-memory.js';
import type { Extent, SystemCall, SystemResult } from './worker.js';
import { workerProgram } from './worker.js';

/** This is the most that one read or write may move. */
export const MAX_TRANSFER_BYTES = 2 ** 20;
const SHARED_BYTES = 2 * MAX_TRANSFER_BYTES;
const MAX_WORKERS = 4;
const SLICE_MS = 8;
/** Calls that wait this long get another worker. */
const HELP_AFTER_MS = 12;
const LIMITS = { maxYoungGenerationSizeMb: 2, codeRangeSizeMb: 16 };

const isRead = ([name]: SystemCall) => name === 'read' || name === 'readFile';

const readsIntoBlock = ({ call, parts }: Job) => isRead(call) && parts[0].buffer === sharedBlocks.memory;

interface Job {
  call: SystemCall;
  /** These are the bytes that a write takes, or the buffers that a read fills. */
  parts: Buffer[];
  /** This is where the call's bytes start in the worker's buffer. */
  at: number;
  resolve(result: number): void;
  reject(error: Error): void;
}

interface Thread {
  worker: Worker;
  shared: Buffer;
  jobs: Job[];
}

/**
 * Makes system calls on threads of its own, and sends all the calls of one turn of the event loop in one message.
 * Node's pool would wake a thread for each call, which costs more than the call. A disk that hung would also block the
 * pool's name lookups.
 */
class Workers {
  private readonly threads: Thread[] = [];
  private waiting: Job[] = [];
  private isDue = false;
  private helpTimer?: NodeJS.Timeout;

  run(call: SystemCall, parts: Buffer[] = []): Promise<number> {
    return new Promise((resolve, reject) => {
      this.waiting.push({ call, parts, at: 0, resolve, reject });
      this.dispatchSoon();
    });
  }

  private dispatchSoon(): void {
    if (this.isDue) return;
    this.isDue = true;
    setImmediate(() => {
      this.isDue = false;
      this.dispatch();
    });
  }

  /** `spreads` shares the calls evenly among the workers, which helps when each call is slow. */
  private dispatch(spreads = false): void {
    if (this.threads.length === 0 && this.waiting.length > 0) this.startWorker();
    const idle = this.threads.filter(({ jobs }) => jobs.length === 0);
    for (const [i, thread] of idle.entries())
      if (this.waiting.length > 0) this.give(thread, Math.ceil(this.waiting.length / (spreads ? idle.length - i : 1)));
    if (this.waiting.length === 0 || this.threads.length === MAX_WORKERS) {
      clearTimeout(this.helpTimer);
      this.helpTimer = undefined;
      return;
    }
    this.helpTimer ??= setTimeout(() => {
      this.helpTimer = undefined;
      if (this.threads.length < MAX_WORKERS) this.startWorker();
      this.dispatch(true);
    }, HELP_AFTER_MS);
  }

  private give(thread: Thread, most: number): void {
    const { shared, jobs, worker } = thread;
    const message: [SystemCall, Extent][] = [];
    let at = 0;
    for (const job of this.waiting) {
      const { call, parts } = job;
      const length = parts.reduce((total, part) => total + part.length, 0);
      const isInPlace = readsIntoBlock(job);
      if (jobs.length === most || (!isInPlace && at + length > SHARED_BYTES)) break;
      job.at = at;
      jobs.push(job);
      message.push([call, isInPlace ? [1, parts[0].byteOffset, length] : [0, shared.byteOffset + at, length]]);
      if (!isRead(call)) for (const part of parts) at += copyBytes(part, shared, at);
      else if (!isInPlace) at += length;
    }
    this.waiting.splice(0, jobs.length);
    worker.ref();
    worker.postMessage(JSON.stringify(message));
  }

  private take(thread: Thread, results: SystemResult[]): void {
    const { jobs, shared, worker } = thread;
    thread.jobs = [];
    worker.unref();
    for (const [i, result] of results.entries()) {
      const { call, parts, at, resolve, reject } = jobs[i];
      if (typeof result !== 'number') reject(Object.assign(new Error(`${result.code}: ${call[0]} failed`), result));
      else resolve(result);
      if (isRead(call) && typeof result === 'number' && !readsIntoBlock(jobs[i]))
        copyBytes(shared.subarray(at, at + result), parts[0], 0);
    }
    if (results.length === jobs.length) {
      this.dispatchSoon();
      return;
    }
    this.waiting = jobs.slice(results.length).concat(this.waiting);
    const isSlow = results.length < 2 * SLICE_MS;
    if (isSlow && this.threads.length < MAX_WORKERS) this.startWorker();
    this.dispatch(isSlow);
  }

  private startWorker(): void {
    const shared = allocateShared(SHARED_BYTES);
    const workerData = { shared: shared.buffer, blocks: sharedBlocks.memory, sliceMs: SLICE_MS };
    const options = { eval: true, execArgv: [], trackUnmanagedFds: false, resourceLimits: LIMITS };
    const thread = { shared: shared as Buffer, jobs: [] as Job[] } as Thread;
    // A worker that could not start, for example for lack of descriptors, has made none of its calls.
    const fail = (error: Error) => {
      if (thread.worker !== undefined) this.threads.splice(this.threads.indexOf(thread), 1);
      this.waiting = thread.jobs.concat(this.waiting);
      if (this.threads.length === 0) for (const { reject } of this.waiting.splice(0)) reject(error);
      this.dispatchSoon();
    };
    try {
      thread.worker = new Worker(`(${workerProgram})()`, { ...options, workerData });
    } catch (error) {
      fail(error as Error);
      return;
    }
    thread.worker
      .on('message', (text: string) => this.take(thread, JSON.parse(text)))
      .once('error', fail)
      .unref();
    this.threads.push(thread);
  }
}

export const workers = new Workers();
