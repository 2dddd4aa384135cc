import { randomBytes } from 'node:crypto';
import { rmdir } from 'node:fs/promises';
import type { Attributes } from '../store/attributes.js';
import { encodeAttributes } from '../store/attributes.js';
import type { Key } from '../store/key.js';
import { NONE } from '../store/memory.js';
import type { AnyValue, StagedValue, Storage, ValueMetadata, Written } from '../store/storage.js';
import type { Value } from '../store/store.js';
import { bytesOf, type Store } from '../store/store.js';
import { errorCode, messageOf } from '../support/problem.js';
import type { Eventually, Sink } from '../support/streams.js';
import { after } from '../support/streams.js';
import type { Folder } from './file.js';
import { DiskFile } from './file.js';
import type { EntryDescription, FileMetadata } from './format.js';
import { decodeMetadata, encodeMetadata, encodeTrailer, fileNameOf, TEMP_PREFIX } from './format.js';
import { encodeRecord, IndexLog, recordBytesOf } from './index-log.js';
import type { Found } from './listing.js';
import { Listing } from './listing.js';
import { PendingChanges } from './pending-changes.js';
import type { SpaceHost } from './space.js';
import { Space } from './space.js';
import { diskProblem, isMissing, renameFile } from './system.js';
import { publish, TempFileSink } from './temp-file.js';

const RECORDS_AT_ONCE = 256;
const WARNING_INTERVAL_MS = 5000;

/** What a storage needs of its cache. */
export interface DiskHost extends SpaceHost {
  readonly store: Store;
  /** What its ETags start with. */
  epoch(): string;
  isManual(): boolean;
  /** An entry's slot, expired or not, or NONE. */
  slotOf(key: string): number;
  lose(slot: number): void;
}

export interface DiskOptions {
  path: string;
  blockBytes: number;
  /** How long an upload waits for room that others hold. */
  maxWaitMs: number;
  /** Whether its folder is yet to be read, by `recover`. Until then nothing on disk is changed. */
  isRecovering: boolean;
  warn(message: string): void;
}

/** One cache's values, each in a file that also describes its entry. The Store holds their Facts. */
export class DiskStorage implements Storage, Folder {
  readonly path: string;
  readonly changes = new PendingChanges((error) => this.warn(diskProblem(error).message));
  readonly space: Space;
  payloadBytes = 0;
  /** Entries whose files were found missing or damaged. */
  lost = 0;
  private readonly store: Store;
  private readonly log: IndexLog;
  /** The entries' files that are held, by version. */
  private readonly inUse = new Map<number, DiskFile>();
  private readonly tempPrefix = `${TEMP_PREFIX}${randomBytes(4).toString('hex')}-`;
  private tempFilesMade = 0;
  private tempFilesOpen = 0;
  private lastVersion = 0;
  private isRecovering: boolean;
  private found?: Listing;
  private warnedAt = -Infinity;

  constructor(
    private readonly host: DiskHost,
    private readonly options: DiskOptions,
  ) {
    this.path = options.path;
    this.store = host.store;
    this.isRecovering = options.isRecovering;
    this.space = new Space(host, this.changes, options.blockBytes, options.maxWaitMs);
    this.log = new IndexLog(this.path, this.space, () => this.records());
  }

  get bytes(): number {
    return this.space.stored;
  }

  get takenBytes(): number {
    return this.space.taken;
  }

  get backlog(): Promise<unknown> | undefined {
    return this.changes.backlog;
  }

  /** What the folder held at the start. */
  get listing(): Listing {
    this.found ??= new Listing(this.path, this.host.isManual());
    return this.found;
  }

  lengthOf(slot: number): number {
    return this.metadataOf(slot).length;
  }

  costOf(keyLength: number, length: number): number {
    return this.space.costOf(keyLength + length);
  }

  valueAt(slot: number): DiskFile {
    const file = this.fileAt(slot).retain();
    // Held for this turn, so that all who ask in it get the one that they can retain.
    queueMicrotask(() => file.release());
    return file;
  }

  counterAt(slot: number): string {
    return this.metadataOf(slot).counter;
  }

  accepts(value: AnyValue): boolean {
    return value instanceof DiskFile && value.folder === this;
  }

  /** `label` may still change before the write, by up to `slack` bytes. */
  open(key: string, label: ValueMetadata, declared: number | undefined, slack = 0): Eventually<Sink<StagedValue>> {
    this.space.noteFolder(this.store.size + this.tempFilesOpen + 1);
    return after(this.space.promise(declared ?? 0), (endTurn) => {
      const metadata = {
        length: 0,
        fileBytes: 0,
        deadline: Infinity,
        modifiedAt: 0,
        checksum: 0,
        priority: label.priority ?? 0,
        counter: '',
      };
      const file = new DiskFile(this, `${this.path}/${this.tempPrefix}${this.tempFilesMade++}`, key, metadata);
      this.tempFilesOpen++;
      file.drafted = this.describe(metadata, key, label);
      return new TempFileSink(file, declared, slack, () => {
        this.tempFilesOpen--;
        endTurn();
      });
    });
  }

  reclaim(saved: Value, version: number): DiskFile | undefined {
    const metadata = decodeMetadata(bytesOf(saved));
    if (!this.listing.see(version, metadata.deadline)) return undefined;
    // It only carries the metadata to `write`.
    return new DiskFile(this, '', '', metadata);
  }

  write(existing: number, key: Key, hash: number, file: DiskFile, attributes: Attributes, written: Written): number {
    const { version } = written;
    // The same value with new attributes. The file keeps its own, and so its old deadline too.
    const isRelabelled = existing !== NONE && file.version === this.store.versionOf(existing);
    if (!isRelabelled) {
      const published = this.isRecovering ? undefined : this.publish(file, attributes, written);
      if (existing !== NONE) this.retire(existing, published, file);
      this.count(file.metadata, key.length, 1);
      this.space.stored += this.space.costOf(file.metadata.fileBytes);
      this.lastVersion = Math.max(this.lastVersion, version);
    }
    return this.store.write(existing, key, hash, encodeMetadata(file.metadata), attributes, version);
  }

  remove(slot: number): void {
    this.retire(slot);
    this.store.remove(slot);
  }

  setDeadline(slot: number, deadline: number): void {
    const file = this.fileAt(slot);
    const path = this.pathOf(file.version, deadline);
    file.metadata.deadline = deadline;
    encodeMetadata(file.metadata, this.metadataBytesOf(slot));
    void this.changeOrLose(file, async () => {
      await renameFile(file.path, path);
      file.path = path;
    });
  }

  settled(): Promise<void> | undefined {
    return this.changes.settled();
  }

  forget(file: DiskFile): void {
    this.inUse.delete(file.version);
  }

  lose(file: DiskFile, cause: unknown): void {
    if (!file.isStored) return;
    this.lost++;
    this.warn(`${file.path} is lost, and its entry with it: ${errorCode(cause) ?? messageOf(cause)}`);
    this.host.lose(this.host.slotOf(file.key));
  }

  update(file: DiskFile): void {
    if (file.isStored) encodeMetadata(file.metadata, this.metadataBytesOf(this.host.slotOf(file.key)));
  }

  /** Puts an entry that was found on disk into the index log. */
  relog(found: Found): void {
    this.log.add(encodeRecord(found.version, found.description));
  }

  /** Once the cache has taken the entries that it wants, the other files go. */
  finishRecovery(): void {
    const { listing, space, store, changes } = this;
    for (let slot = 0; slot < store.slots.limit; slot++)
      if (store.slots.isUsed(slot)) listing.keep(store.versionOf(slot));
    space.logBytes += listing.logBytes;
    space.noteFolder(store.size, listing.folderBytes);
    this.isRecovering = false;
    this.found = undefined;
    // Their sizes are not known, so any upload waits for them.
    const unknown = this.host.maxBytes();
    const removeAll = async (names: Iterable<string>) => {
      for (const name of names) await changes.remove(`${this.path}/${name}`).catch(changes.onFailure);
      space.leaving -= unknown;
    };
    space.leaving += unknown;
    changes.add(removeAll(listing.unwanted()));
    this.log.review();
  }

  /** Resolves when nothing more is being done on disk. */
  async rest(): Promise<void> {
    while (this.changes.ended !== undefined) await this.changes.ended;
    await this.log.flush();
  }

  /** Once its entries are gone. */
  async removeFolder(): Promise<void> {
    if (this.isRecovering) return;
    await this.rest();
    await rmdir(this.path).catch(() => {});
  }

  private metadataBytesOf(slot: number): Buffer {
    const view = this.store.viewOf(slot);
    return Buffer.from(view.buffer, view.byteOffset, view.length);
  }

  private metadataOf(slot: number): FileMetadata {
    return decodeMetadata(this.store.viewOf(slot));
  }

  private pathOf(version: number, deadline: number): string {
    return `${this.path}/${fileNameOf(version, deadline, this.host.isManual())}`;
  }

  /** The caller holds it, or starts a change of it, at once. */
  private fileAt(slot: number): DiskFile {
    const version = this.store.versionOf(slot);
    let file = this.inUse.get(version);
    if (file === undefined) {
      const metadata = this.metadataOf(slot);
      file = new DiskFile(this, this.pathOf(version, metadata.deadline), this.store.keyOf(slot), metadata);
      this.adopt(file, version);
    }
    return file;
  }

  private adopt(file: DiskFile, version: number): void {
    file.version = version;
    file.isStored = true;
    file.cost = this.space.costOf(file.metadata.fileBytes);
    this.inUse.set(version, file);
  }

  private describe(metadata: FileMetadata, key: string, attributes: Attributes): EntryDescription {
    return { metadata, epoch: this.host.epoch(), key: Buffer.from(key), attributes: encodeAttributes(attributes) };
  }

  private publish(file: DiskFile, attributes: Attributes, { version, deadline, priority }: Written): Promise<void> {
    const drafted = file.drafted as EntryDescription;
    const description = { ...drafted, attributes: encodeAttributes(attributes) };
    const isAsDrafted =
      file.replacement === undefined &&
      file.metadata.priority === priority &&
      description.attributes.equals(drafted.attributes);
    file.metadata.deadline = deadline;
    file.metadata.priority = priority;
    const trailer = isAsDrafted ? undefined : encodeTrailer(description);
    const path = this.pathOf(version, deadline);
    this.space.inUse -= file.cost;
    this.adopt(file, version);
    this.log.add(encodeRecord(version, description));
    this.space.wake();
    return this.changeOrLose(file, () => publish(file, trailer, path));
  }

  /** A file that is replaced goes only once the new one has its name, and before anything else is done to that. */
  private retire(slot: number, published?: Promise<void>, successor?: DiskFile): void {
    const metadata = this.metadataOf(slot);
    this.count(metadata, this.store.keyLengthOf(slot), -1);
    if (this.isRecovering) {
      this.space.stored -= this.space.costOf(metadata.fileBytes);
      return;
    }
    const retired = this.fileAt(slot).retire(published?.catch(() => {}));
    successor?.enqueue(() => retired).catch(() => {});
    this.log.review();
  }

  private count(metadata: FileMetadata, keyLength: number, sign: 1 | -1): void {
    this.payloadBytes += sign * (keyLength + metadata.length);
    this.space.liveLogBytes += sign * recordBytesOf(metadata);
  }

  private changeOrLose(file: DiskFile, step: () => Promise<void>): Promise<void> {
    return file.change(() =>
      step().catch((error) => {
        this.lose(file, error);
        // A file that was deleted by hand costs only its own entry.
        if (!isMissing(error)) throw error;
      }),
    );
  }

  /** From the top, as entries only ever move down. */
  private *records(): Iterable<Buffer[]> {
    const { store, lastVersion } = this;
    let records: Buffer[] = [];
    for (let slot = store.slots.limit - 1; slot >= 0; slot = Math.min(slot, store.slots.limit) - 1) {
      if (store.slots.isUsed(slot) && store.versionOf(slot) <= lastVersion)
        records.push(
          encodeRecord(
            store.versionOf(slot),
            this.describe(this.metadataOf(slot), store.keyOf(slot), store.attributesOf(slot)),
          ),
        );
      if (records.length < RECORDS_AT_ONCE) continue;
      yield records;
      records = [];
    }
    yield records;
  }

  private warn(message: string): void {
    if (performance.now() - this.warnedAt < WARNING_INTERVAL_MS) return;
    this.warnedAt = performance.now();
    this.options.warn(message);
  }
}
