import { randomInt } from 'node:crypto';

const STAMPS_PER_MS = 2048;
const SPLIT = 2 ** 30;

/**
 * Gives each write a rising number that also tells when it was made. An ETag is the stamp behind a random name
 * for this life of the cache, so none is reused after a crash or a drop, or by another server.
 */
export class Stamps {
  last = 0;
  private prefix = '';
  private prefixHigh = -1;
  private lifeName = randomInt(36 ** 7, 36 ** 8).toString(36);

  get life(): string {
    return this.lifeName;
  }

  /** Carries on from a snapshot. */
  resume(life: string, last: number): void {
    this.lifeName = life;
    this.last = last;
    this.prefixHigh = -1;
  }

  next(wallMs: number): number {
    this.last = Math.max(this.last + 1, Math.floor(wallMs) * STAMPS_PER_MS);
    return this.last;
  }

  /** Without its quotes. The high digits change every nine minutes, so they are mostly at hand. */
  opaqueTagOf(stamp: number): string {
    const high = Math.floor(stamp / SPLIT);
    if (high !== this.prefixHigh) {
      this.prefixHigh = high;
      this.prefix = [this.lifeName, high.toString(36), '-'].join('');
    }
    return this.prefix + ((stamp - high * SPLIT) | 0);
  }

  etagOf(stamp: number): string {
    return `"${this.opaqueTagOf(stamp)}"`;
  }
}

export function wallMsOf(stamp: number): number {
  return Math.floor(stamp / STAMPS_PER_MS);
}
