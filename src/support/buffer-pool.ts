import { MessageChannel, type MessagePort } from 'node:worker_threads';

const SMALLEST_LOG2 = 12;
const MAX_IDLE_BYTES = 16 * 2 ** 20;
const MAX_POOLED_BYTES = 2 ** 20;

const idle: Buffer[][] = [];
let idleBytes = 0;

const sizeLog2 = (bytes: number) => Math.max(SMALLEST_LOG2, 32 - Math.clz32(Math.max(1, bytes) - 1));

/**
 * Returns a buffer of at least this size. A new one for each answer would cost more to collect than the answer does to
 * send.
 */
export function borrowBuffer(bytes: number): Buffer {
  if (bytes > MAX_POOLED_BYTES) return Buffer.allocUnsafeSlow(bytes);
  const log2 = sizeLog2(bytes);
  const buffer = idle[log2]?.pop();
  if (buffer === undefined) return Buffer.allocUnsafeSlow(1 << log2);
  idleBytes -= buffer.length;
  return buffer;
}

/** Call this only once nothing reads or writes the buffer any more. */
export function returnBuffer(buffer: Buffer): void {
  if (buffer.length > MAX_POOLED_BYTES || idleBytes + buffer.length > MAX_IDLE_BYTES) return;
  const log2 = sizeLog2(buffer.length);
  idle[log2] ??= [];
  idle[log2].push(buffer);
  idleBytes += buffer.length;
}

const MIN_FREED_BYTES = 32 * 1024;
let closedPort: MessagePort | undefined;

/**
 * Frees large buffers at once, which leaves them empty. Left to the collector, a stream of them causes a full collection
 * for every 30 MB. Node 20 has no `ArrayBuffer.transfer`, but a closed port drops whatever is transferred to it.
 */
export function freeBuffers(buffers: Buffer[]): void {
  const whole = buffers.filter(({ length, buffer }) => length >= MIN_FREED_BYTES && length === buffer.byteLength);
  if (whole.length === 0) return;
  if (closedPort === undefined) {
    closedPort = new MessageChannel().port1;
    closedPort.close();
  }
  closedPort.postMessage(
    null,
    whole.map(({ buffer }) => buffer as ArrayBuffer),
  );
}
