import { createRequire } from 'node:module';
import { crc32 } from 'node:zlib';

type Crc32 = (bytes: Uint8Array, seed: number) => number;

/** Below this size, a call to the addon costs more than it saves. */
const MIN_ADDON_BYTES = 4096;

let fastCrc32: Crc32 | undefined;

/** The addon is optional, since it is not built for every platform. Node's own function gives the same results. */
function loadAddon(): Crc32 {
  try {
    return createRequire(import.meta.url)('@node-rs/crc32').crc32;
  } catch {
    return crc32;
  }
}

/** Continues a CRC-32 over a part of a value. The addon uses the processor's vector instructions, which Node's zlib does not. */
export function checksumOf(bytes: Uint8Array, seed: number): number {
  if (bytes.length < MIN_ADDON_BYTES) return crc32(bytes, seed);
  fastCrc32 ??= loadAddon();
  return fastCrc32(bytes, seed);
}
