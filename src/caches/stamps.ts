import { randomInt } from 'node:crypto';

const STAMPS_PER_MS = 2048;
const SPLIT = 2 ** 30;

/**
 * Gives each write a rising number that also tells when it was made. An ETag is the stamp behind a random name
 * for this life of the cache, so none is reused after a crash or a drop, or by another server.
 */
export class Stamps {
  last = 0;
  life = randomInt(36 ** 7, 36 ** 8).toString(36);

  /** Carries on from a snapshot. */
  resume(life: string, last: number): void {
    this.life = life;
    this.last = last;
  }

  next(wallMs: number): number {
    this.last = Math.max(this.last + 1, Math.floor(wallMs) * STAMPS_PER_MS);
    return this.last;
  }

  /** In two halves, since small integers turn into text fastest. */
  etagOf(stamp: number): string {
    return `"${this.life}${highOf(stamp)}-${lowOf(stamp)}"`;
  }
}

export const highOf = (stamp: number): number => (stamp / SPLIT) | 0;
export const lowOf = (stamp: number): number => (stamp - Math.floor(stamp / SPLIT) * SPLIT) | 0;

export function wallMsOf(stamp: number): number {
  return Math.floor(stamp / STAMPS_PER_MS);
}
