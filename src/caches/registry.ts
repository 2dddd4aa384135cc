import type { DiskStorage } from '../disk/storage.js';
import type { AnyValue, StagedValue } from '../store/storage.js';
import { MAX_COUNTER_BYTES } from '../store/storage.js';
import { ENTRIES_PER_YIELD, inSlices } from '../support/slices.js';
import type { Eventually, Sink } from '../support/streams.js';
import type { Cache } from './cache.js';
import type { Conditions } from './conditions.js';
import { checkIfMatch } from './conditions.js';
import type { Counted } from './increment.js';
import { increment } from './increment.js';
import { asSettingsProblem, Roster } from './roster.js';
import type { WriteOptions, WriteOutcome } from './writes.js';
import { checkTouch, checkWrite } from './writes.js';

const SLICED_ROOM_BYTES = 2 ** 19;
/** Stands in for a count that is not known yet, so that its block is there when it is. */
const COUNTER_ROOM = Buffer.alloc(MAX_COUNTER_BYTES);

/** The caches of one server, with the writes that name a cache and may create it. */
export class Registry extends Roster {
  /** Whether a first write makes a cache on disk. */
  get makesDiskCaches(): boolean {
    return this.config.autoCreate && this.defaultSettings.storage === 'disk';
  }

  isOnDisk(name: string): boolean {
    return this.disks !== undefined && (this.find(name)?.settings ?? this.defaultSettings).storage === 'disk';
  }

  /** Starts a value for a cache that is on disk. */
  openDraft(
    name: string,
    key: string,
    declared: number | undefined,
    options: WriteOptions,
  ): Eventually<Sink<StagedValue>> {
    this.checkWrite(name, key, declared ?? 0, options);
    return (this.forEntry(name, key, declared ?? 0, options).disk as DiskStorage).open(key, options, declared);
  }

  /** As `openDraft`, for bytes in hand; with none, for a counter. Release the temporary file once it is written, or not. */
  async stage(name: string, key: string, bytes: Buffer | undefined, options: WriteOptions): Promise<StagedValue> {
    const value = bytes ?? COUNTER_ROOM;
    const sink = await this.openDraft(name, key, value.length, options);
    try {
      await sink.write(value);
      return (await sink.finish()).retain();
    } finally {
      sink.close();
    }
  }

  /** Undefined if the changes to this cache so far would outlast a crash already, or never will. */
  settled(name: string): Promise<void> | undefined {
    return this.disks && this.find(name)?.storage.settled();
  }

  /** Throws what a write to this name would meet, without creating the cache. */
  checkWrite(name: string, key: string, length: number, options: WriteOptions): void {
    checkWrite(this.findOrPending(name)?.settings ?? this.defaultSettings, this.budget, key, length, options);
  }

  putEntry(name: string, key: string, value: AnyValue, options: WriteOptions): WriteOutcome {
    return this.forEntry(name, key, value.length, options).put(key, value, options);
  }

  incrementEntry(name: string, key: string, by: number, options: WriteOptions, staged?: StagedValue): Counted {
    return increment(this.forEntry(name, key, `${by}`.length, options), key, by, options, staged);
  }

  touchEntry(name: string, key: string, options: WriteOptions): boolean {
    this.checkTouch(name, options);
    return this.findOrPending(name)?.touch(key, options) ?? false;
  }

  checkTouch(name: string, options: WriteOptions): void {
    checkTouch(this.findOrPending(name)?.settings ?? this.defaultSettings, options);
  }

  /** Makes a large value's room in slices, ahead of the write that would make it all at once. */
  prepareRoom(name: string, key: string, length: number, options: WriteOptions): Promise<void> | undefined {
    const cache = length > SLICED_ROOM_BYTES ? this.find(name) : undefined;
    const growth = cache?.sureGrowth(key, length, options) ?? 0;
    if (growth <= 0 || this.budget.meter.bytes + growth <= this.budget.target) return undefined;
    return inSlices(this.budget.evictFor(() => growth, cache));
  }

  deleteEntry(name: string, key: string, conditions: Conditions): boolean {
    const cache = this.findOrPending(name);
    if (cache === undefined) checkIfMatch(conditions.ifMatch, undefined);
    return cache?.delete(key, conditions) ?? false;
  }

  /** Undefined for a cache that a first write would create, which is as good as an empty one. */
  findOrPending(name: string): Cache | undefined {
    return this.config.autoCreate ? this.find(name) : this.require(name);
  }

  /** The cache, created from the defaults if need be and allowed. */
  forWrite(name: string): Cache {
    return this.findOrPending(name) ?? this.createNow(name);
  }

  /** The cache for a write. One that would fail creates none. */
  private forEntry(name: string, key: string, length: number, options: WriteOptions): Cache {
    const existing = this.findOrPending(name);
    if (existing !== undefined) return existing;
    this.checkWrite(name, key, length, options);
    checkIfMatch(options.ifMatch, undefined);
    return this.createNow(name);
  }

  private createNow(name: string): Cache {
    const cache = asSettingsProblem(name, () => this.create(name, {}, 'write'));
    // The rest is left to upkeep.
    this.budget.evictToFit(this.budget.target, ENTRIES_PER_YIELD);
    return cache;
  }
}
