import { constants, openSync, writeSync } from 'node:fs';
import { errorCode } from './problem.js';

const MAX_WAITING_BYTES = 2 ** 20;
const RETRY_MS = 20;
/** This is how long lines that nobody takes may hold up the end of the process. */
const LINGER_MS = 1000;

/** Writes log lines. It never waits and never throws. A line that cannot be written or kept is dropped and counted. */
export class LogOutput {
  droppedLines = 0;
  private readonly waiting: Buffer[] = [];
  private waitingBytes = 0;
  /** This many bytes of the first waiting line have been written. */
  private sent = 0;
  private endsMidLine = false;
  private retry?: NodeJS.Timeout;

  /** `writeSome` works like `writeSync`. It returns how many bytes it took, or throws. */
  constructor(private readonly writeSome: (bytes: Buffer) => number) {}

  write(line: string): void {
    const bytes = Buffer.from(line);
    if (this.waitingBytes + bytes.length > MAX_WAITING_BYTES) {
      this.droppedLines++;
      return;
    }
    this.waiting.push(bytes);
    this.waitingBytes += bytes.length;
    if (this.retry === undefined) this.flush(0);
  }

  private flush(stuckMs: number): void {
    this.retry = undefined;
    for (let [line] = this.waiting; line !== undefined; [line] = this.waiting) {
      try {
        if (this.endsMidLine) this.endsMidLine = this.writeSome(Buffer.from('\n')) === 0;
        for (; this.sent < line.length; stuckMs = 0) this.sent += this.writeSome(line.subarray(this.sent));
      } catch (error) {
        if (errorCode(error) === 'EAGAIN') {
          this.retry = setTimeout(() => this.flush(stuckMs + RETRY_MS), RETRY_MS);
          if (stuckMs >= LINGER_MS) this.retry.unref();
          return;
        }
        this.droppedLines++;
        this.endsMidLine ||= this.sent > 0;
      }
      this.waiting.shift();
      this.waitingBytes -= line.length;
      this.sent = 0;
    }
  }
}

let descriptor: number | undefined;

/** Node makes a pipe non-blocking once `process.stdout` is touched. A terminal has to be opened again for that. */
function openStandardOutput(): number {
  try {
    return process.stdout.isTTY
      ? openSync('/dev/stdout', constants.O_WRONLY | constants.O_NONBLOCK | constants.O_NOCTTY)
      : 1;
  } catch {
    return 1;
  }
}

export const standardOutput = new LogOutput((bytes) => {
  descriptor ??= openStandardOutput();
  return writeSync(descriptor, bytes);
});
