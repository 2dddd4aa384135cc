import { randomInt } from 'node:crypto';

/** Scrambles a 32-bit integer, one to one (the finaliser of MurmurHash3). Only 0 gives 0. */
export function mix(value: number): number {
  const a = Math.imul(value ^ (value >>> 16), 0x85ebca6b);
  const b = Math.imul(a ^ (a >>> 13), 0xc2b2ae35);
  return b ^ (b >>> 16);
}

export function randomSeed(): number {
  return randomInt(2 ** 32) | 0;
}

/** Gives repeatable random numbers, from a scrambled Weyl sequence. */
export class Random {
  private state = 0;

  constructor(seed: number) {
    this.reseed(seed);
  }

  reseed(seed: number): void {
    this.state = mix(seed | 0);
  }

  int32(): number {
    this.state = (this.state + 0x9e3779b9) | 0;
    return mix(this.state);
  }

  /** Returns a uniform number in [0, 1). */
  fraction(): number {
    return (this.int32() >>> 0) / 2 ** 32;
  }

  /** Returns a whole number in [0, bound). */
  below(bound: number): number {
    return Math.floor(this.fraction() * bound);
  }
}
