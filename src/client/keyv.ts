import { createHash } from 'node:crypto';
import { EventEmitter } from 'node:events';
import { LarderClient } from './client.js';
import type { ClientOptions } from './types.js';

/** A store for Keyv 5, and so for cache-manager and NestJS. */
export class KeyvLarder extends EventEmitter {
  /** Set by Keyv. */
  namespace?: string;
  /** Keyv reads this, and may log it, so the token stays out. */
  readonly opts = {};
  private readonly client: LarderClient;

  constructor(options: ClientOptions) {
    super();
    this.client = new LarderClient(options);
  }

  /** The text that Keyv stored, which Keyv itself turns back into a value. */
  async get<Stored>(key: string): Promise<Stored | undefined> {
    return (await this.client.get(key))?.value.toString() as Stored | undefined;
  }

  /** Keyv takes a write to be readable afterwards, so it passes the policy's admission. */
  async set(key: string, value: string, ttlMs?: number): Promise<boolean> {
    const lifetime = ttlMs !== undefined && ttlMs < 0 ? { expiry: 1e9 } : { ttl: ttlMs ? ttlMs / 1000 : undefined };
    const tags = this.namespace ? [tagOf(this.namespace)] : undefined;
    return (await this.client.set(key, value, { ...lifetime, tags, admit: 'always' })).stored;
  }

  has(key: string): Promise<boolean> {
    return this.client.has(key);
  }

  delete(key: string): Promise<boolean> {
    return this.client.delete(key);
  }

  async clear(): Promise<void> {
    await this.client.invalidate(this.namespace ? { tag: tagOf(this.namespace) } : { all: true });
  }

  disconnect(): Promise<void> {
    return this.client.close();
  }
}

/** A tag, not a key prefix: Keyv can be told not to prefix, and the prefix `a:` would also take the namespace `a:b`. */
function tagOf(namespace: string): string {
  return /^[\w.:-]{1,64}$/.test(namespace) ? namespace : createHash('sha256').update(namespace).digest('base64url');
}
