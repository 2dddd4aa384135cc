import { existsSync, readdirSync, renameSync, statfsSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Log } from '../support/log.js';
import type { Eventually } from '../support/streams.js';
import { FORMAT_FOLDER } from './format.js';
import type { DiskHost } from './host.js';
import { USUAL_BLOCK_BYTES } from './space.js';
import { DiskStorage } from './storage.js';
import { diskProblem, isFull, isMissing } from './system.js';

const MAX_BLOCK_BYTES = 64 * 1024;
/** A full disk is relieved of this share of its entries at a time, so that not every write has to fail first. */
const FREED_SHARE = 1 / 64;
const MAX_SPARE_BYTES = 256 * 2 ** 20;
/** If so many rounds of eviction do not help a write, something else is taking the space. */
const MAX_ROUNDS = 8;
const CLEANUP_WAIT_MS = 50;
const WARNING_INTERVAL_MS = 60_000;

/** Some file systems do not tell capitals from small letters. */
const folderNameOf = (cache: string) => cache.replace(/[A-Z]/g, '+$&');
const cacheNameOf = (folder: string) => folder.replaceAll('+', '');

/** The folders of a server's disk caches, and the file system that they share. */
export class Disks {
  /** Until the start has ended, a new cache takes over the folder of its name. */
  isRecovering = true;
  isStopping = false;
  /** How often a write has found the disk full. */
  timesFull = 0;
  private fullAt = -Infinity;
  private readonly root: string;
  private readonly storages = new Set<DiskStorage>();
  private blockBytes = USUAL_BLOCK_BYTES;
  /** The names that have a folder, but are not defined as disk caches. */
  private readonly unclaimed = new Set<string>();
  private freeing?: Promise<boolean>;
  private writesDone = 0;
  private warnedAt = -Infinity;

  constructor(
    dataDir: string,
    private readonly maxWaitMs: number,
    private readonly log: Log,
  ) {
    this.root = resolve(dataDir, FORMAT_FOLDER);
    // Network file systems and ZFS report their unit of transfer, which says nothing about a small file.
    const reported = this.usage()?.blockBytes ?? 0;
    if (reported > USUAL_BLOCK_BYTES && reported <= MAX_BLOCK_BYTES) this.blockBytes = reported;
  }

  /** Describes the file system that dataDir is on, or will be on once it has been created. */
  usage(): { blockBytes: number; freeBytes: number; totalBytes: number } | undefined {
    let path = this.root;
    while (!existsSync(path) && path !== dirname(path)) path = dirname(path);
    try {
      const { bsize, bavail, blocks } = statfsSync(path);
      return { blockBytes: bsize, freeBytes: bavail * bsize, totalBytes: blocks * bsize };
    } catch {
      return undefined;
    }
  }

  /** Whether a write has found the disk full in the last minute. */
  get isFull(): boolean {
    return performance.now() - this.fullAt < WARNING_INTERVAL_MS;
  }

  /** Lists the caches that have a folder. dataDir must be locked. */
  names(): string[] {
    const folders = existsSync(this.root) ? readdirSync(this.root) : [];
    return folders.filter((name) => /^[\w.+-]+$/.test(name)).map(cacheNameOf);
  }

  storageFor(name: string, cache: DiskHost): DiskStorage {
    const storage = new DiskStorage(cache, {
      path: this.pathOf(name),
      blockBytes: this.blockBytes,
      maxWaitMs: this.maxWaitMs,
      isRecovering: this.isRecovering,
      withSpace: (bytes, write) => this.withSpace(bytes, write),
      isStopping: () => this.isStopping,
      onDestroyed: () => this.storages.delete(storage),
      warn: (message) => this.log.warn({ cache: name }, message),
    });
    this.storages.add(storage);
    return storage;
  }

  /** Runs a write of about this many bytes. If the disk is full, it evicts from the largest cache and runs it again. */
  async withSpace<Result>(bytes: number, write: () => Eventually<Result>): Promise<Result> {
    for (let rounds = 0, { writesDone } = this; ; ) {
      try {
        const result = await write();
        this.writesDone++;
        return result;
      } catch (error) {
        if (!isFull(error) || rounds === MAX_ROUNDS) throw error;
        // Space that other writes have taken meanwhile was freed all the same.
        if (this.writesDone > writesDone) [rounds, writesDone] = [0, this.writesDone];
        this.timesFull++;
        this.fullAt = performance.now();
        if (this.freeing !== undefined) await this.freeing;
        else if ([...this.storages].some(({ removals }) => removals.cleanup)) await sleep(CLEANUP_WAIT_MS);
        else if (await this.freeOnce(bytes)) rounds++;
        else throw error;
      }
    }
  }

  warnIfTooSmall(): void {
    const limits = this.total(({ maxBytes }) => maxBytes);
    const available = (this.usage()?.freeBytes ?? Infinity) + this.total(({ takenBytes }) => takenBytes);
    if (limits > available)
      this.log.warn(
        { limits, available },
        `The disk caches' maxBytes add up to ${limits}, but the disk has room for ${available}. They will evict early`,
      );
  }

  /** Keeps a folder that no cache has, since its definition may only have been left out by mistake. */
  keepUnclaimed(name: string): void {
    this.unclaimed.add(name);
    this.log.warn(
      { cache: name },
      `${this.pathOf(name)} belongs to no disk cache. Define the cache again, or delete it`,
    );
  }

  /** Returns whether a folder was kept for this name. The caller must then recover it. */
  claim(name: string): boolean {
    return this.unclaimed.delete(name);
  }

  /** Renames a kept folder, because its name is about to take changes that the folder will never see. */
  setAsideUnclaimed(name: string): void {
    if (!this.unclaimed.has(name)) return;
    const path = this.pathOf(name);
    const aside = `${path}~${Date.now()}`;
    try {
      renameSync(path, aside);
      this.log.warn({ cache: name }, `${path} was set aside as ${aside}, since its name is in use again. Delete it`);
    } catch (error) {
      if (!isMissing(error)) throw diskProblem(error);
    }
    this.unclaimed.delete(name);
  }

  private freeOnce(bytes: number): Promise<boolean> {
    this.freeing = this.free(bytes).finally(() => {
      this.freeing = undefined;
    });
    return this.freeing;
  }

  /** Returns false, and evicts nothing, if even empty caches would not leave this many bytes free. */
  private async free(bytes: number): Promise<boolean> {
    const stored = () => this.total((storage) => storage.bytes);
    const isLeaving = this.total(({ space }) => space.leaving) > 0;
    const before = stored();
    if (bytes > before && !isLeaving) return false;
    const goal = Math.max(0, before - Math.max(1, bytes, Math.min(MAX_SPARE_BYTES, before * FREED_SHARE)));
    const candidates = new Set(bytes > before ? [] : this.storages);
    let evictions = 0;
    while (stored() > goal && candidates.size > 0) {
      const largest = [...candidates].reduce((a, b) => (b.bytes > a.bytes ? b : a));
      if (largest.evictOne()) evictions++;
      else candidates.delete(largest);
      if (largest.backlog !== undefined) await largest.backlog;
    }
    if (performance.now() - this.warnedAt > WARNING_INTERVAL_MS) {
      this.warnedAt = performance.now();
      this.log.warn({}, 'The disk under dataDir is full, so entries are evicted before their caches reach maxBytes');
    }
    await Promise.all([...this.storages].map(({ changes }) => changes.ended));
    return evictions > 0 || isLeaving;
  }

  private total(amountOf: (storage: DiskStorage) => number): number {
    let total = 0;
    for (const storage of this.storages) total += amountOf(storage);
    return total;
  }

  private pathOf(name: string): string {
    return join(this.root, folderNameOf(name));
  }
}
