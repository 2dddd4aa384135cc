import { rmdir } from 'node:fs/promises';
import { crc32 } from 'node:zlib';
import type { Attributes } from '../store/attributes.js';
import { encodeAttributes } from '../store/attributes.js';
import type { Key } from '../store/key.js';
import { NONE } from '../store/memory.js';
import type { AnyValue, IncomingValue, SharedValue, Storage, ValueMetadata, Written } from '../store/storage.js';
import type { Store, Value } from '../store/store.js';
import { bytesOf } from '../store/store.js';
import { errorCode, messageOf, Problem } from '../support/problem.js';
import type { Eventually, Sink } from '../support/streams.js';
import type { Folder } from './file.js';
import { DiskFile } from './file.js';
import type { EntryDescription, FileMetadata } from './format.js';
import { counterIn, decodeMetadata, encodeMetadata, encodeTrailer, fileNameOf } from './format.js';
import type { DiskHost } from './host.js';
import { encodeRecord, IndexLog, recordBytesOf } from './index-log.js';
import { Listing } from './listing.js';
import { PendingChanges } from './pending-changes.js';
import { Removals } from './removals.js';
import { Space } from './space.js';
import { Staging } from './staging.js';
import { diskProblem, isMissing } from './system.js';

const RECORDS_AT_ONCE = 256;
const WARNING_INTERVAL_MS = 5000;
const RETRY_MS = 1000;
const MAX_UNSYNCED = 1000;
const MAX_RECENTLY_LOGGED = 16_384;
/** A file is given this deadline when its entry's attributes change, so that a crash cannot bring the old ones back. */
const OUTDATED = 0;

export interface DiskOptions {
  path: string;
  blockBytes: number;
  /** How long an upload waits for disk space that other transfers hold. */
  maxWaitMs: number;
  /** Whether the folder is yet to be read. Until it has been, nothing on disk is changed. */
  isRecovering: boolean;
  withSpace: Folder['withSpace'];
  isStopping(): boolean;
  onDestroyed(): void;
  warn(message: string): void;
}

/** Keeps each value of one cache in a file that also describes its entry. The Store holds the files' metadata. */
export class DiskStorage implements Storage, Folder {
  readonly isImmediate = false;
  readonly path: string;
  readonly withSpace: Folder['withSpace'];
  readonly changes = new PendingChanges((error) => this.warn(diskProblem(error).message));
  readonly removals: Removals;
  readonly space: Space;
  readonly log: IndexLog;
  payloadBytes = 0;
  /** How many entries were lost because their files were missing or damaged. */
  lost = 0;
  private readonly store: Store;
  private readonly staging: Staging;
  /** The entries' files that are retained, by version. */
  private readonly retained = new Map<number, DiskFile>();
  /** Files that could not be given their names. They are served under the names that they have, and tried again. */
  private readonly unsynced = new Set<DiskFile>();
  /** The versions whose use the index log has recorded lately. */
  private readonly recentlyLogged = new Set<number>();
  private writesSinceLogged = 0;
  private lastVersion = 0;
  private isRecovering: boolean;
  private isDestroyed = false;
  private listing?: Listing;
  private retryTimer?: NodeJS.Timeout;
  private warnedAt = -Infinity;

  constructor(
    private readonly cache: DiskHost,
    private readonly options: DiskOptions,
  ) {
    this.path = options.path;
    this.withSpace = options.withSpace;
    this.store = cache.store;
    this.isRecovering = options.isRecovering;
    const host = { maxBytes: () => cache.settings.maxBytes, evictOne: () => this.evictOne() };
    this.space = new Space(host, this.changes, options.blockBytes, options.maxWaitMs);
    this.removals = new Removals(this.path, this.changes, () => this.retryLater());
    this.log = new IndexLog(this.path, this.space, () => this.records());
    this.staging = new Staging(this, cache, options.maxWaitMs);
  }

  get bytes(): number {
    return this.space.stored;
  }

  get takenBytes(): number {
    return this.space.taken;
  }

  get maxBytes(): number {
    return this.cache.settings.maxBytes;
  }

  get backlog(): Promise<unknown> | undefined {
    return this.changes.backlog;
  }

  lengthOf(slot: number): number {
    return this.metadataOf(slot).length;
  }

  costOf(keyLength: number, length: number): number {
    return this.space.costOf(keyLength + length);
  }

  valueAt(slot: number): SharedValue {
    const counter = this.counterAt(slot);
    if (counter !== '') return Buffer.from(counter, 'latin1');
    const file = this.fileAt(slot).retain();
    // The file is retained for this turn of the event loop, so that all who ask in it get the same object.
    queueMicrotask(() => file.release());
    return file;
  }

  counterAt(slot: number): string {
    return counterIn(this.store.viewOf(slot));
  }

  /** Logs an entry again. A start after a crash takes the order of the log for the order of use. */
  noteUse(slot: number): void {
    const { recentlyLogged, store } = this;
    if (recentlyLogged.size >= MAX_RECENTLY_LOGGED || this.writesSinceLogged > store.size / 8) {
      recentlyLogged.clear();
      this.writesSinceLogged = 0;
    }
    if (recentlyLogged.has(store.versionOf(slot)) || !this.space.hasSpaceForLog) return;
    recentlyLogged.add(store.versionOf(slot));
    this.log.add(this.recordOf(slot));
    this.log.review();
  }

  openSink(incoming: IncomingValue): Eventually<Sink<DiskFile | undefined>> {
    return this.staging.openSink(incoming);
  }

  stage(key: string, bytes: Buffer, metadata: ValueMetadata): Promise<DiskFile> {
    return this.staging.stage(key, bytes, metadata);
  }

  withCounter(placeholder: AnyValue | undefined, digits: Buffer): AnyValue {
    if (!(placeholder instanceof DiskFile))
      throw new Problem('settings_conflict', 'The cache changed its storage meanwhile. Try again.');
    const checksum = crc32(digits, crc32(placeholder.key));
    Object.assign(placeholder.metadata, { length: digits.length, counter: digits.toString(), checksum });
    placeholder.unwritten = [digits];
    return placeholder;
  }

  accepts(value: AnyValue): boolean {
    return value instanceof DiskFile && value.folder === this;
  }

  reclaim(saved: Value, version: number): DiskFile | undefined {
    const metadata = decodeMetadata(bytesOf(saved));
    // The result only carries the metadata to `write`.
    return this.beginRecovery().see(version, metadata.deadline) ? new DiskFile(this, '', '', metadata) : undefined;
  }

  write(existing: number, key: Key, hash: number, file: DiskFile, attributes: Attributes, written: Written): number {
    const { store } = this;
    const { version } = written;
    if (existing !== NONE && version === store.versionOf(existing)) {
      this.setDeadline(existing, OUTDATED);
      return store.write(existing, key, hash, store.copyOf(existing), attributes, version);
    }
    const published = this.isRecovering ? undefined : this.publish(file, attributes, written);
    if (existing !== NONE) this.retire(existing, published, file);
    this.count(file.metadata, key.length, 1);
    this.space.stored += this.space.costOf(file.metadata.fileBytes);
    this.lastVersion = Math.max(this.lastVersion, version);
    this.writesSinceLogged++;
    return store.write(existing, key, hash, encodeMetadata(file.metadata), attributes, version);
  }

  remove(slot: number): void {
    this.retire(slot);
    this.store.remove(slot);
  }

  setDeadline(slot: number, deadline: number): void {
    const before = this.metadataOf(slot).deadline;
    if (before === OUTDATED && !this.cache.clock.manual) return;
    const file = this.fileAt(slot);
    file.metadata.deadline = deadline;
    encodeMetadata(file.metadata, this.metadataBytesOf(slot));
    void this.sync(file, deadline < before);
  }

  settled(): Promise<void> | undefined {
    this.removals.retryUnrecorded();
    return this.changes.settled();
  }

  async idle(): Promise<void> {
    await this.removals.cleanup;
    await this.changes.ended;
    await this.retry();
    while (this.changes.ended !== undefined) await this.changes.ended;
    await this.log.flush();
  }

  async destroy(): Promise<void> {
    this.isDestroyed = true;
    this.options.onDestroyed();
    if (this.isRecovering) return;
    await this.idle();
    await rmdir(this.path).catch(() => {});
  }

  /** Evicts one entry for disk space. Returns false if every entry that is left is being replaced. */
  evictOne(): boolean {
    return this.cache.isOpen && !this.isRecovering && this.cache.evictOne('bytes', this.staging.isPinned);
  }

  forget(file: DiskFile): void {
    this.retained.delete(file.version);
    this.staging.end(file);
    // An upload that outlived its cache has kept the folder from being removed.
    if (this.isDestroyed && file.version === 0) queueMicrotask(() => void this.destroy());
  }

  lose(file: DiskFile, cause: unknown): void {
    if (!file.isStored) return;
    this.lost++;
    this.warn(`${file.path} is lost, and its entry with it: ${errorCode(cause) ?? messageOf(cause)}`);
    this.cache.remove(this.cache.peek(file.key, Infinity), 'deleted');
  }

  update(file: DiskFile): void {
    if (file.isStored) encodeMetadata(file.metadata, this.metadataBytesOf(this.cache.peek(file.key, Infinity)));
  }

  /** Returns what the folder held before any entry was restored. */
  beginRecovery(): Listing {
    this.isRecovering = true;
    this.listing ??= new Listing(this.path, this.cache.clock.manual);
    return this.listing;
  }

  /** Starts to remove the files that the cache has not taken as entries. */
  finishRecovery(): void {
    const { space, store } = this;
    const listing = this.beginRecovery();
    for (let slot = 0; slot < store.slots.limit; slot++)
      if (store.slots.isUsed(slot)) listing.keep(store.versionOf(slot));
    space.logBytes += listing.logBytes;
    space.noteFolder(store.size, listing.folderBytes);
    this.isRecovering = false;
    this.listing = undefined;
    this.removals.cleanUp([...listing.unwanted()], listing.hasTombstones, this.options.isStopping);
    this.log.review();
  }

  private metadataBytesOf(slot: number): Buffer {
    const view = this.store.viewOf(slot);
    return Buffer.from(view.buffer, view.byteOffset, view.length);
  }

  private metadataOf(slot: number): FileMetadata {
    return decodeMetadata(this.store.viewOf(slot));
  }

  private pathOf(version: number, deadline: number): string {
    return `${this.path}/${fileNameOf(version, deadline, this.cache.clock.manual)}`;
  }

  /** The caller must retain the file, or start a change of it, at once. */
  private fileAt(slot: number): DiskFile {
    const version = this.store.versionOf(slot);
    const known = this.retained.get(version);
    if (known !== undefined) return known;
    const metadata = this.metadataOf(slot);
    return this.adopt(
      new DiskFile(this, this.pathOf(version, metadata.deadline), this.store.keyOf(slot), metadata),
      version,
    );
  }

  private adopt(file: DiskFile, version: number): DiskFile {
    file.version = version;
    file.isStored = true;
    file.cost = this.space.costOf(file.metadata.fileBytes);
    this.retained.set(version, file);
    return file;
  }

  /** Makes a temporary file an entry's. Its trailer is written again only if the commit changed what it says. */
  private publish(file: DiskFile, attributes: Attributes, { version, deadline, priority }: Written): Promise<void> {
    const staged = file.description as EntryDescription;
    const description = { ...staged, attributes: encodeAttributes(attributes) };
    const isAsStaged =
      file.unwritten === undefined &&
      file.metadata.priority === priority &&
      description.attributes.equals(staged.attributes);
    file.metadata.deadline = deadline;
    file.metadata.priority = priority;
    if (!isAsStaged) file.unwritten = [...(file.unwritten ?? []), encodeTrailer(description)];
    this.staging.end(file);
    this.space.inUse -= file.cost;
    this.adopt(file, version);
    this.log.add(encodeRecord(version, description));
    this.space.wake();
    return this.sync(file);
  }

  /** A file that is replaced is removed only after the new one has its name, and before anything else is done to that. */
  private retire(slot: number, published?: Promise<void>, successor?: DiskFile): void {
    const metadata = this.metadataOf(slot);
    this.count(metadata, this.store.keyLengthOf(slot), -1);
    if (this.isRecovering) {
      this.space.stored -= this.space.costOf(metadata.fileBytes);
      return;
    }
    const file = this.fileAt(slot);
    const retired = file.retire(published?.catch(() => {}));
    successor?.enqueue(() => retired).catch(() => {});
    if (this.unsynced.delete(file)) file.release();
    this.log.review();
  }

  private count(metadata: FileMetadata, keyLength: number, sign: 1 | -1): void {
    this.payloadBytes += sign * (keyLength + metadata.length);
    this.space.liveLogBytes += sign * recordBytesOf(metadata);
  }

  /** Brings a file in line with its entry. The change is committed already, so a failure here does not undo it. */
  private sync(file: DiskFile, isShortened = false): Promise<void> {
    const path = this.pathOf(file.version, file.metadata.deadline);
    return file.change(async () => {
      try {
        await file.saveAs(path);
        if (this.unsynced.delete(file)) file.release();
      } catch (error) {
        // A file that was deleted by hand costs only its own entry.
        if (isMissing(error) || (this.unsynced.size >= MAX_UNSYNCED && !this.unsynced.has(file))) {
          this.lose(file, error);
          if (isMissing(error)) return;
          throw error;
        }
        this.changes.onFailure(error);
        if (file.isStored && !this.unsynced.has(file)) this.unsynced.add(file.retain());
        this.retryLater();
        if (isShortened) await this.removals.disown(file.path);
      }
    });
  }

  private retryLater(): void {
    this.retryTimer ??= setTimeout(() => void this.retry(), RETRY_MS).unref();
  }

  private retry(): Promise<void> {
    clearTimeout(this.retryTimer);
    this.retryTimer = undefined;
    for (const file of this.unsynced) void this.sync(file);
    return this.removals.retryLeftovers();
  }

  private recordOf(slot: number): Buffer {
    const { store } = this;
    return encodeRecord(store.versionOf(slot), {
      metadata: this.metadataOf(slot),
      epoch: this.cache.versions.epoch,
      key: Buffer.from(store.keyOf(slot)),
      attributes: encodeAttributes(store.attributesOf(slot)),
    });
  }

  /** Gives the records of the index log, with the least valued entry first. An entry that moves meanwhile is left out. */
  private *records(): Iterable<Buffer[]> {
    const { store, lastVersion } = this;
    const slots = new Int32Array(store.size);
    let count = 0;
    this.cache.ordering.policy.forEach((slot) => {
      slots[count++] = slot;
    });
    for (let start = 0; start < count; start += RECORDS_AT_ONCE) {
      yield [...slots.subarray(start, start + RECORDS_AT_ONCE)]
        .filter((slot) => store.slots.isUsed(slot) && store.versionOf(slot) <= lastVersion)
        .map((slot) => this.recordOf(slot));
    }
  }

  private warn(message: string): void {
    if (performance.now() - this.warnedAt < WARNING_INTERVAL_MS) return;
    this.warnedAt = performance.now();
    this.options.warn(message);
  }
}
