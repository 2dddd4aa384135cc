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

  /** An ETag is this and `serialOf`, in quotes. It changes every nine minutes, so it is mostly at hand. */
  prefixOf(stamp: number): string {
    const high = Math.floor(stamp / SPLIT);
    if (high !== this.prefixHigh) {
      this.prefixHigh = high;
      this.prefix = [this.lifeName, high.toString(36), '-'].join('');
    }
    return this.prefix;
  }

  etagOf(stamp: number): string {
    return `"${this.prefixOf(stamp)}${serialOf(stamp)}"`;
  }
}

export function serialOf(stamp: number): number {
  return (stamp - Math.floor(stamp / SPLIT) * SPLIT) | 0;
}

export function wallMsOf(stamp: number): number {
  return Math.floor(stamp / STAMPS_PER_MS);
}
