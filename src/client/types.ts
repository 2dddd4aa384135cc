import type { PeerAddress } from './ring.js';

export type { KeyPage } from '../support/key-page.js';

export interface KeyQuery {
  prefix?: string;
  /** Lists only this very key. */
  key?: string;
  tag?: string;
  limit?: number;
  cursor?: string;
}

/** Text is sent as UTF-8. */
export type Value = string | Uint8Array;

export interface ClientOptions {
  /** One URL, or a cluster's `peers`, so that each call goes straight to its key's owner. Default http://127.0.0.1:8080. */
  url?: string | (PeerAddress | URL)[];
  cache: string;
  token?: string;
  /** This is the deadline of each call, counted from when it is made. The default is 5,000. */
  timeoutMs?: number;
  /** This is the certificate of a private authority, in PEM. */
  ca?: string | Buffer;
  /** Makes the cache optional. While it is unavailable, reads miss, writes are skipped, and the errors come here. */
  onError?(error: Error): void;
  /** Sends every call through this function, in place of Node's sockets. */
  fetch?: typeof fetch;
}

export interface Entry {
  value: Buffer;
  contentType: string;
  contentEncoding?: string;
  /** The ETag is missing if the value was not stored. */
  etag?: string;
  /** Seconds left, if it expires. */
  ttl?: number;
}

export interface SetOptions {
  /** Seconds, a duration such as `5m`, or `never`. */
  ttl?: number | string;
  /** Unix seconds, or a Date. */
  expiry?: number | Date;
  priority?: number;
  admit?: 'always';
  tags?: string[];
  contentType?: string;
  contentEncoding?: string;
  ifMatch?: string;
  ifNoneMatch?: string;
}

export interface GetOptions {
  /** Changes no order and no counter, and loads nothing. */
  peek?: boolean;
  /** An entry without this tag counts as missing. */
  ifTag?: string;
}

export type TouchOptions = Pick<SetOptions, 'ttl' | 'expiry' | 'ifMatch'>;
export type IncrementOptions = Pick<SetOptions, 'ttl' | 'expiry' | 'priority' | 'tags' | 'ifMatch'>;

export type SetResult =
  | { stored: true; replaced: boolean; etag: string }
  | { stored: false; reason: 'admission' | 'expired' | 'unavailable' };

export interface GetOrSetOptions extends Omit<SetOptions, 'ifMatch' | 'ifNoneMatch'> {
  /**
   * If this process dies, another caller takes over after this long. The lease is renewed while `compute` runs. The
   * default is 10,000.
   */
  leaseMs?: number;
  /** This limits the wait for other callers. By default the wait lasts as long as one of them is computing. */
  waitMs?: number;
}

export type BatchItem =
  | { op: 'get'; key: string; peek?: boolean; ifNoneMatch?: string }
  | { op: 'head'; key: string }
  | ({ op: 'increment'; key: string; by?: number } & IncrementOptions)
  | ({ op: 'touch'; key: string } & TouchOptions)
  | ({ op: 'put'; key: string; value: Value } & SetOptions)
  | { op: 'delete'; key: string; ifMatch?: string };

/** `status` is what the item's single request would have got. */
export interface BatchResult extends Partial<Entry> {
  status: number;
  removed?: boolean;
  notStored?: 'admission' | 'expired';
  /** This is set when the origin marked its answer as private to this caller. */
  cacheControl?: string;
  code?: string;
  detail?: string;
}

export type Invalidation = { prefix: string } | { tag: string | string[] } | { all: true };
