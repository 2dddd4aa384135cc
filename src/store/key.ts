import { isUtf8 } from 'node:buffer';
import { Problem } from '../support/problem.js';

export const MAX_KEY_BYTES = 1024;

/** Holds a key as UTF-8, padded with zeros to whole words. One instance is reused for every operation. */
export class Key {
  readonly bytes = Buffer.alloc(MAX_KEY_BYTES + 8);
  readonly words = new Int32Array(this.bytes.buffer, this.bytes.byteOffset, this.bytes.length / 4);
  length = 0;

  set(text: string): this {
    const { bytes } = this;
    let length = text.length;
    let allBits = 0;
    if (length <= MAX_KEY_BYTES) {
      for (let i = 0; i < length; i++) {
        const code = text.charCodeAt(i);
        allBits |= code;
        bytes[i] = code;
      }
    }
    if (allBits > 0x7f || length === 0 || length > MAX_KEY_BYTES) {
      checkKey(text);
      length = bytes.write(text);
    }
    return this.end(length);
  }

  setBytes(source: Uint8Array, start: number, length: number): this {
    for (let i = 0; i < length; i++) this.bytes[i] = source[start + i];
    return this.end(length);
  }

  toString(): string {
    return this.bytes.toString('utf8', 0, this.length);
  }

  get isUtf8(): boolean {
    let allBits = 0;
    for (let i = 0; i * 4 < this.length; i++) allBits |= this.words[i];
    return (allBits & 0x80808080) === 0 || isUtf8(this.bytes.subarray(0, this.length));
  }

  /**
   * Computes HalfSipHash-1-3 (Aumasson and Bernstein). It is keyed, so that nobody can choose keys that collide. The
   * result is never 0, which marks an empty slot in a filter.
   */
  hash(secret0: number, secret1: number): number {
    const { words, length } = this;
    const lastWord = length >>> 2;
    let v0 = secret0;
    let v1 = secret1;
    let v2 = secret0 ^ 0x6c796765;
    let v3 = secret1 ^ 0x74656462;
    for (let round = 0; round < lastWord + 4; round++) {
      let word = 0;
      if (round < lastWord) word = words[round];
      else if (round === lastWord) word = words[round] | (length << 24);
      else if (round === lastWord + 1) v2 ^= 0xff;
      v3 ^= word;
      v0 = (v0 + v1) | 0;
      v1 = ((v1 << 5) | (v1 >>> 27)) ^ v0;
      v0 = (v0 << 16) | (v0 >>> 16);
      v2 = (v2 + v3) | 0;
      v3 = ((v3 << 8) | (v3 >>> 24)) ^ v2;
      v0 = (v0 + v3) | 0;
      v3 = ((v3 << 7) | (v3 >>> 25)) ^ v0;
      v2 = (v2 + v1) | 0;
      v1 = ((v1 << 13) | (v1 >>> 19)) ^ v2;
      v2 = (v2 << 16) | (v2 >>> 16);
      v0 ^= word;
    }
    return v1 ^ v3 || 1;
  }

  private end(length: number): this {
    const { bytes } = this;
    bytes[length] = bytes[length + 1] = bytes[length + 2] = bytes[length + 3] = 0;
    this.length = length;
    return this;
  }
}

export function checkKey(text: string): string {
  if (text === '') throw new Problem('invalid_key', 'The key is empty. A key is 1 to 1,024 bytes of UTF-8.');
  if (text.length * 3 > MAX_KEY_BYTES && Buffer.byteLength(text) > MAX_KEY_BYTES) {
    throw new Problem('invalid_key', `The key is ${Buffer.byteLength(text)} bytes; the limit is ${MAX_KEY_BYTES}.`);
  }
  if (!text.isWellFormed()) throw new Problem('invalid_key', 'The key is not valid Unicode: it has a lone surrogate.');
  return text;
}
