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
