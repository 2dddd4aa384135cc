import type { Store } from '../store/store.js';

/** What a disk storage needs of its cache. */
export interface DiskHost {
  readonly store: Store;
  readonly settings: { readonly maxBytes: number };
  readonly versions: { readonly epoch: string };
  readonly clock: { readonly manual: boolean };
  readonly ordering: { readonly policy: { forEach(visit: (slot: number) => void): void } };
  readonly isOpen: boolean;
  peek(key: string, staleSeconds: number): number;
  remove(slot: number, cause: 'deleted'): void;
  evictOne(limit: 'bytes', isPinned: (slot: number) => boolean): boolean;
}
