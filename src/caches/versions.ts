import { randomInt } from 'node:crypto';

const VERSIONS_PER_MS = 2048;
const SPLIT = 2 ** 30;

/**
 * Gives each write a rising number that also tells when it was made. An ETag is the version behind a random name
 * for this life of the cache, so none is reused after a crash or a drop, or by another server.
 */
export class Versions {
  last = 0;
  epoch = randomInt(36 ** 7, 36 ** 8).toString(36);

  /** Continues from the epoch and the version that a snapshot holds. */
  resume(epoch: string, last: number): void {
    this.epoch = epoch;
    this.last = last;
  }

  next(wallMs: number): number {
    this.last = Math.max(this.last + 1, Math.floor(wallMs) * VERSIONS_PER_MS);
    return this.last;
  }

  /** The version is formatted in two halves, since small integers turn into text fastest. */
  etagOf(version: number): string {
    return `"${this.epoch}${highOf(version)}-${lowOf(version)}"`;
  }
}

export const highOf = (version: number): number => (version / SPLIT) | 0;
export const lowOf = (version: number): number => (version - Math.floor(version / SPLIT) * SPLIT) | 0;

export function wallMsOf(version: number): number {
  return Math.floor(version / VERSIONS_PER_MS);
}
