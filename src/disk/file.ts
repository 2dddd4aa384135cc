import { ExternalValue } from '../store/storage.js';
import type { Source } from '../support/streams.js';
import type { EntryDescription, FileMetadata } from './format.js';
import { CHUNK_BYTES } from './format.js';
import type { PendingChanges } from './pending-changes.js';
import type { OpenFile } from './reader.js';
import { FileReader, openChecked, readChunks, readSmallFile } from './reader.js';
import type { Removals } from './removals.js';
import type { Space } from './space.js';
import { closeFile, openFile, renameFile, truncateFile, writeFully } from './system.js';

/** This is what a file needs of its storage. */
export interface Folder {
  readonly path: string;
  readonly space: Space;
  readonly changes: PendingChanges;
  readonly removals: Removals;
  /** Runs a write, and evicts and runs it again if the disk is full. */
  withSpace(bytes: number, write: () => Promise<void>): Promise<void>;
  /** This is called when the file's last reference is released. */
  forget(file: DiskFile): void;
  /** Removes the file's entry, if it still has one. */
  lose(file: DiskFile, cause: unknown): void;
  /** Has the file's entry take its metadata. */
  update(file: DiskFile): void;
}

/**
 * Represents one file while it is in use. Its operations run in order. A removal lets current readers open the file
 * first, so that they finish with the value that they began with.
 */
export class DiskFile extends ExternalValue {
  /** The version is 0 until the file belongs to an entry. */
  version = 0;
  /** This is the disk space that the file is charged for. */
  cost = 0;
  /** What a temporary file's trailer says. */
  description?: EntryDescription;
  /** The end of the file as it should be, if the commit changed it. */
  unwritten?: Buffer[];
  /** Whether an entry refers to the file. If none does, the file is removed with its last reference. */
  isStored = false;
  private holders = 0;
  /** This counts the references that only wait for a change of their own. */
  private changers = 0;
  private steps?: Promise<unknown>;
  private opening?: Promise<OpenFile>;
  private isUnlinked = false;
  private isLost = false;

  constructor(
    readonly folder: Folder,
    public path: string,
    readonly key: string,
    readonly metadata: FileMetadata,
  ) {
    super();
  }

  get length(): number {
    return this.metadata.length;
  }

  retain(): this {
    this.holders++;
    return this;
  }

  release(): void {
    if (--this.holders > 0) return;
    const { opening, folder } = this;
    this.opening = undefined;
    folder.forget(this);
    if (!this.isStored) this.discard(opening);
    else void opening?.then(({ descriptor }) => closeFile(descriptor)).catch(() => {});
  }

  open(start = 0, end = this.length): Source {
    return new FileReader(this.retain(), start, end);
  }

  async check(): Promise<void> {
    const reader = this.open(0, 0);
    await reader.read(Buffer.alloc(0)).finally(() => reader.close());
  }

  /** Writes what the commit changed, and gives the file its name. It may be called again after a failure. */
  async saveAs(path: string): Promise<void> {
    const { unwritten, metadata } = this;
    if (unwritten !== undefined) {
      const descriptor = await openFile(this.path, 'r+');
      try {
        await writeFully(descriptor, unwritten, metadata.fileBytes - Buffer.concat(unwritten).length);
        await truncateFile(descriptor, metadata.fileBytes);
      } finally {
        await closeFile(descriptor);
      }
      this.unwritten = undefined;
    }
    if (path !== this.path) await renameFile(this.path, path);
    this.path = path;
  }

  /** A file that fits in one read needs no descriptor of its own, unless it has one already. */
  readAt(target: Buffer, position: number): Promise<void> {
    if (this.opening === undefined && this.length <= CHUNK_BYTES)
      return this.enqueue(() => readSmallFile(this, target));
    return this.opened().then((opened) => readChunks(this, opened, target, position));
  }

  /** All its readers share one descriptor. */
  private opened(): Promise<OpenFile> {
    this.opening ??= this.enqueue(async () => {
      const { modifiedAt } = this.metadata;
      const opened = await openChecked(this);
      if (this.metadata.modifiedAt !== modifiedAt) this.folder.update(this);
      return opened;
    });
    return this.opening;
  }

  lose(cause: unknown): void {
    this.isLost = true;
    this.folder.lose(this, cause);
  }

  enqueue<Result>(step: () => Promise<Result>): Promise<Result> {
    const result = this.steps === undefined ? step() : this.steps.then(step);
    this.steps = result.catch(() => {});
    return result;
  }

  /** Queues a step that responses must wait for. */
  change(step: () => Promise<void>): Promise<void> {
    this.changers++;
    const changed = this.retain()
      .enqueue(step)
      .finally(() => {
        this.changers--;
        this.release();
      });
    this.folder.changes.add(changed);
    return changed;
  }

  /**
   * Detaches the file from its entry, and removes it from the folder once `ready` resolves. The caller must not hold a
   * reference only for this.
   */
  retire(ready?: Promise<unknown>): Promise<void> {
    const { space, removals } = this.folder;
    const { cost } = this;
    const isHeld = this.holders > this.changers;
    this.isStored = false;
    space.stored -= cost;
    if (isHeld) {
      space.inUse += cost;
      if (!this.isLost) this.opened().catch(() => {});
    } else {
      space.leaving += cost;
      this.cost = 0;
    }
    return this.change(async () => {
      await ready;
      this.isUnlinked = true;
      await removals.remove(this.path).finally(() => {
        if (!isHeld) space.leaving -= cost;
        space.wake();
      });
    });
  }

  private discard(opening: Promise<OpenFile> | undefined): void {
    const { space, changes, removals } = this.folder;
    const { cost } = this;
    if (this.isUnlinked && opening === undefined && cost === 0) return;
    space.inUse -= cost;
    space.leaving += cost;
    const freed = this.enqueue(async () => {
      await opening?.then(({ descriptor }) => closeFile(descriptor)).catch(() => {});
      if (!this.isUnlinked) await removals.remove(this.path);
      space.leaving -= cost;
      space.wake();
    });
    changes.add(freed);
  }
}
