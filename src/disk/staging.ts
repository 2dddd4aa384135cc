import { randomBytes } from 'node:crypto';
import { encodeAttributes } from '../store/attributes.js';
import { NONE } from '../store/memory.js';
import type { IncomingValue, ValueMetadata } from '../store/storage.js';
import { Reservation } from '../support/inflight.js';
import type { Eventually, Sink } from '../support/streams.js';
import { DiscardingSink } from '../support/streams.js';
import type { Folder } from './file.js';
import { DiskFile } from './file.js';
import { decodeMetadata, TEMP_PREFIX } from './format.js';
import type { DiskHost } from './host.js';
import type { TempFileOptions } from './temp-file.js';
import { BUFFER_BYTES, TempFileSink } from './temp-file.js';

/** Values from this size up are uploaded one at a time for each key, so that copies of one file do not all evict. */
const LARGE_BYTES = 256 * 1024;

/** The values of one folder that are being written to temporary files, and that no entry has yet. */
export class Staging {
  private readonly prefix = `${TEMP_PREFIX}${randomBytes(4).toString('hex')}-`;
  private filesMade = 0;
  private readonly files = new Set<DiskFile>();
  private readonly countsByKey = new Map<string, number>();
  private readonly largeUploads = new Map<string, Promise<void>>();

  constructor(
    private readonly folder: Folder,
    private readonly cache: DiskHost,
    private readonly maxWaitMs: number,
  ) {}

  /** An entry that is being replaced is not evicted for disk space, since the new value may yet be refused. */
  readonly isPinned = (slot: number): boolean =>
    this.files.size > 0 && this.countsByKey.has(this.cache.store.keyOf(slot));

  openSink(incoming: IncomingValue): Eventually<Sink<DiskFile | undefined>> {
    return (incoming.declared ?? Infinity) < LARGE_BYTES ? this.open(incoming) : this.openLarge(incoming);
  }

  async stage(key: string, bytes: Buffer, metadata: ValueMetadata): Promise<DiskFile> {
    const options = { declared: bytes.length, isBuffered: true, checkLength() {}, onClose() {} };
    const sink = this.createSink(key, metadata, options);
    try {
      await sink.write(bytes);
      return (await sink.finish()).retain();
    } finally {
      sink.close();
    }
  }

  /** Forgets a file that has become an entry's, or that was given up. */
  end(file: DiskFile): void {
    if (!this.files.delete(file)) return;
    const others = (this.countsByKey.get(file.key) as number) - 1;
    if (others === 0) this.countsByKey.delete(file.key);
    else this.countsByKey.set(file.key, others);
  }

  private async openLarge(incoming: IncomingValue): Promise<Sink<DiskFile | undefined>> {
    const { key, declared = 0 } = incoming;
    while (this.largeUploads.has(key)) await this.largeUploads.get(key);
    const letNextIn = this.holdKey(key);
    try {
      if (incoming.isWanted?.() === false) {
        letNextIn();
        return new DiscardingSink(incoming.checkLength);
      }
      const leaveQueue = await this.folder.space.queueUpload(declared);
      return this.open(incoming, () => {
        leaveQueue();
        letNextIn();
      });
    } catch (error) {
      letNextIn();
      throw error;
    }
  }

  /** Makes other large uploads of a key wait until the returned function is called, but for maxWaitMs at the most. */
  private holdKey(key: string): () => void {
    let end = () => {};
    const held = new Promise<void>((resolve) => {
      const timer = setTimeout(() => end(), this.maxWaitMs).unref();
      end = () => {
        clearTimeout(timer);
        if (this.largeUploads.get(key) === held) this.largeUploads.delete(key);
        resolve();
      };
    });
    this.largeUploads.set(key, held);
    return end;
  }

  /** An upload never waits for memory. If none is free, it goes without buffers. */
  private open({ key, metadata, declared, inflight, checkLength }: IncomingValue, then?: () => void): TempFileSink {
    const bytes = Math.min(declared ?? Infinity, BUFFER_BYTES);
    const reservation = new Reservation(inflight, 'upload', bytes === BUFFER_BYTES);
    const onClose = () => {
      reservation.release();
      then?.();
    };
    return this.createSink(key, metadata, {
      declared,
      isBuffered: reservation.tryGrowing(bytes),
      checkLength,
      onClose,
    });
  }

  private createSink(key: string, given: ValueMetadata, options: Omit<TempFileOptions, 'overdraft'>): TempFileSink {
    const { cache, folder } = this;
    const priority = given.priority ?? 0;
    const metadata = { length: 0, fileBytes: 0, deadline: Infinity, modifiedAt: 0, checksum: 0, priority, counter: '' };
    const file = new DiskFile(folder, `${folder.path}/${this.prefix}${this.filesMade++}`, key, metadata);
    file.description = {
      metadata,
      epoch: cache.versions.epoch,
      key: Buffer.from(key),
      attributes: encodeAttributes(given),
    };
    this.files.add(file);
    this.countsByKey.set(key, (this.countsByKey.get(key) ?? 0) + 1);
    folder.space.noteFolder(cache.store.size + this.files.size);
    const slot = cache.peek(key, Infinity);
    const replaced = slot === NONE ? 0 : decodeMetadata(cache.store.viewOf(slot)).fileBytes;
    return new TempFileSink(file, {
      ...options,
      overdraft: folder.space.overdraftFor(options.declared ?? 0, replaced),
    });
  }
}
