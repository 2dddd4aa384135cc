import { existsSync, readdirSync, renameSync, statfsSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Log } from '../support/log.js';
import { FORMAT_FOLDER } from './format.js';
import { USUAL_BLOCK_BYTES } from './space.js';
import type { DiskHost } from './storage.js';
import { DiskStorage } from './storage.js';
import { diskProblem, isMissing } from './system.js';

const MAX_BLOCK_BYTES = 64 * 1024;
/** Some file systems do not tell capitals from small letters. */
const folderNameOf = (cache: string) => cache.replace(/[A-Z]/g, '+$&');
const cacheNameOf = (folder: string) => folder.replaceAll('+', '');

/** The folders of a server's disk caches. */
export class Disks {
  /** Until the end of the start, a cache that is made takes over the folder of its name. */
  isRecovering = true;
  private readonly root: string;
  private blockBytes = USUAL_BLOCK_BYTES;
  /** The names of caches that have a folder, but are not defined as disk caches. */
  private unclaimed = new Set<string>();

  constructor(
    dataDir: string,
    private readonly maxWaitMs: number,
    private readonly log: Log,
  ) {
    this.root = resolve(dataDir, FORMAT_FOLDER);
    // Network and ZFS file systems give their unit of transfer, which is no measure of a small file.
    const reported = existsSync(dataDir) ? statfsSync(dataDir).bsize : 0;
    if (reported > USUAL_BLOCK_BYTES && reported <= MAX_BLOCK_BYTES) this.blockBytes = reported;
  }

  /** The caches that have a folder. Call it with dataDir locked. */
  names(): string[] {
    return existsSync(this.root)
      ? readdirSync(this.root)
          .filter((name) => /^[\w.+-]+$/.test(name))
          .map(cacheNameOf)
      : [];
  }

  storageFor(name: string, host: DiskHost): DiskStorage {
    const { blockBytes, maxWaitMs, isRecovering } = this;
    const warn = (message: string) => this.log.warn({ cache: name }, message);
    return new DiskStorage(host, { path: this.pathOf(name), blockBytes, maxWaitMs, isRecovering, warn });
  }

  /** A folder that no cache has is kept, as its definition may only have been left out by mistake. */
  finishRecovery(unclaimed: string[]): void {
    this.isRecovering = false;
    this.unclaimed = new Set(unclaimed);
    for (const name of unclaimed)
      this.log.warn(
        { cache: name },
        `${this.pathOf(name)} belongs to no disk cache. Define the cache again, or delete it`,
      );
  }

  /** A new cache of this name will take writes that such a folder never hears of, so it must not be opened again. */
  setAsideUnclaimed(name: string): void {
    if (!this.unclaimed.has(name)) return;
    const path = this.pathOf(name);
    const aside = `${path}~${Date.now()}`;
    try {
      renameSync(path, aside);
      this.log.warn({ cache: name }, `${path} was set aside as ${aside}, since another cache has its name. Delete it`);
    } catch (error) {
      if (!isMissing(error)) throw diskProblem(error);
    }
    this.unclaimed.delete(name);
  }

  private pathOf(name: string): string {
    return join(this.root, folderNameOf(name));
  }
}
