/** A server of a cluster. The id of a bare URL is its position in the list, counted from 1. */
export type PeerAddress = string | { url: string; id: number };

const POINTS_PER_SERVER = 1600;
const IDS_APART = 4096;
export const MAX_PEER_ID = 2 ** 20 - 1;
const encoder = new TextEncoder();

export function membersOf(addresses: readonly PeerAddress[]): { url: string; id: number }[] {
  return addresses.map((address, i) => (typeof address === 'string' ? { url: address, id: i + 1 } : address));
}

/** Bob Jenkins's integer hash, followed by a multiplication by a large prime. */
function avalanche(value: number): number {
  let a = (value + 0x7ed55d16 + (value << 12)) | 0;
  a = a ^ 0xc761c23c ^ (a >>> 19);
  a = (a + 0x165667b1 + (a << 5)) | 0;
  a = (a + 0xd3a2646c) ^ (a << 9);
  a = (a + 0xfd7046c5 + (a << 3)) | 0;
  a = a ^ 0xb55a4f09 ^ (a >>> 16);
  return Math.imul(a, 3221225473) >>> 0;
}

/** Continues an sdbm hash over the UTF-8 of a text. */
function sdbm(start: number, text: string): number {
  let hash = start;
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code > 0x7f)
      return encoder.encode(text.slice(i)).reduce((sum, byte) => (Math.imul(sum, 65599) + byte) | 0, hash);
    hash = (Math.imul(hash, 65599) + code) | 0;
  }
  return hash;
}

let lastCache: string | undefined;
let lastPrefixHash = 0;

/** Returns a key's position on every ring. Slashes at its start are ignored, as some build tools add one. */
export function positionOf(cache: string, key: string): number {
  if (cache !== lastCache) [lastCache, lastPrefixHash] = [cache, sdbm(0, `/caches/${cache}/`)];
  return avalanche(sdbm(lastPrefixHash, key.startsWith('/') ? key.replace(/^\/+/, '') : key));
}

/** Gives every key an owner. This is the consistent hash of HAProxy 2.6, so that HAProxy can go straight to the owner. */
export class Ring {
  private readonly points: Uint32Array;
  private readonly owners: Uint32Array;
  /** For each value of a position's top bits, the index of the first point that is not below it. */
  private readonly starts: Uint32Array;
  private readonly shift: number;

  constructor(ids: readonly number[]) {
    const count = ids.length * POINTS_PER_SERVER;
    const pairs = Float64Array.from({ length: count }, (_, i) => {
      const id = ids[Math.floor(i / POINTS_PER_SERVER)];
      return avalanche(id * IDS_APART + (i % POINTS_PER_SERVER)) * (MAX_PEER_ID + 1) + id;
    }).sort();
    this.points = Uint32Array.from(pairs, (pair) => Math.floor(pair / (MAX_PEER_ID + 1)));
    this.owners = Uint32Array.from(pairs, (pair) => pair % (MAX_PEER_ID + 1));
    this.shift = Math.clz32(count);
    this.starts = new Uint32Array(2 ** (32 - this.shift)).fill(count);
    for (let i = count - 1; i >= 0; i--) this.starts[this.points[i] >>> this.shift] = i;
    for (let i = this.starts.length - 2; i >= 0; i--) this.starts[i] = Math.min(this.starts[i], this.starts[i + 1]);
  }

  /** Returns the id of the server with the nearest point in either direction. A tie goes to the point before. */
  ownerAt(position: number): number {
    const { points, owners } = this;
    let next = this.starts[position >>> this.shift];
    while (next < points.length && points[next] < position) next++;
    const before = (next === 0 ? points.length : next) - 1;
    if (next === points.length) next = 0;
    return owners[(position - points[before]) >>> 0 <= (points[next] - position) >>> 0 ? before : next];
  }
}
