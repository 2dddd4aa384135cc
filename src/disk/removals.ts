import { appendFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { inParallel } from '../support/slices.js';
import { readFileName, TOMBSTONES_NAME } from './format.js';
import type { PendingChanges } from './pending-changes.js';
import { removeFile } from './system.js';

const CLEANUP_WIDTH = 4;
const MAX_RETRIED = 1000;

/**
 * Removes a folder's files. A file that cannot be removed yet gets a tombstone: a line that tells the next start to
 * ignore it. So its value never comes back, and no answer has to wait for it.
 */
export class Removals {
  /** The cleanup after a start, while it is under way. */
  cleanup?: Promise<void>;
  /** The paths that could not be removed, and are tried again. */
  private readonly leftovers = new Set<string>();
  /** The paths that could be neither removed nor recorded. While there is one, no change is promised to last. */
  private readonly unrecorded = new Set<string>();
  private readonly path: string;
  private hasTombstones = false;
  /** Whether some tombstone must stay until the next start. */
  private keepsTombstones = false;
  private writing: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly folder: string,
    private readonly changes: PendingChanges,
    private readonly retryLater: () => void,
  ) {
    this.path = join(folder, TOMBSTONES_NAME);
  }

  /** Rejects only if the file could come back at the next start. */
  async remove(path: string): Promise<void> {
    try {
      await removeFile(path);
    } catch (error) {
      this.changes.onFailure(error);
      if (this.leftovers.size < MAX_RETRIED) this.leftovers.add(path);
      else this.keepsTombstones = true;
      this.retryLater();
      await this.record([path]).catch(() => {
        this.unrecorded.add(path);
        throw error;
      });
    }
  }

  /** Tells the next start to ignore a file that is still in use, unless it has been renamed by then. */
  disown(path: string): Promise<void> {
    this.keepsTombstones = true;
    return this.record([path]);
  }

  /** Makes the next answer wait for another try at the files that could come back. */
  retryUnrecorded(): void {
    for (const path of this.unrecorded) this.changes.add(this.remove(path).then(() => this.unrecorded.delete(path)));
  }

  async retryLeftovers(): Promise<void> {
    for (const path of this.leftovers)
      if (
        await removeFile(path).then(
          () => true,
          () => false,
        )
      )
        this.leftovers.delete(path);
    await this.dropTombstones();
  }

  /** Removes in the background what a start has found unwanted. Answers wait only until it has been recorded. */
  cleanUp(names: string[], hasTombstones: boolean, isStopping: () => boolean): void {
    this.hasTombstones = hasTombstones;
    if (names.length === 0 && !hasTombstones) return;
    const removeAll = async () => {
      await recorded.catch(() => {});
      await inParallel(names, CLEANUP_WIDTH, async (name) => {
        if (isStopping()) this.keepsTombstones = true;
        else await this.remove(join(this.folder, name)).catch(() => {});
      });
      this.cleanup = undefined;
      await this.dropTombstones();
    };
    const recorded = this.record(names);
    const cleanup = removeAll();
    this.cleanup = cleanup;
    // On a disk too full for the tombstones, only the removals themselves keep old values from coming back.
    this.changes.add(recorded.catch(() => cleanup));
  }

  private record(paths: string[]): Promise<void> {
    const names = paths.map((path) => basename(path)).filter((name) => readFileName(name));
    if (names.length === 0) return Promise.resolve();
    this.hasTombstones = true;
    return this.enqueue(() => appendFile(this.path, `\n${names.join('\n')}\n`, { mode: 0o600 }));
  }

  private dropTombstones(): Promise<void> {
    return this.enqueue(async () => {
      if (!this.hasTombstones || this.keepsTombstones || this.cleanup !== undefined || this.leftovers.size > 0) return;
      this.hasTombstones = false;
      await removeFile(this.path).catch(() => {
        this.hasTombstones = true;
      });
    });
  }

  private enqueue(step: () => Promise<void>): Promise<void> {
    const result = this.writing.then(step);
    this.writing = result.catch(() => {});
    return result;
  }
}
