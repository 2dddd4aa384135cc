import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { recover } from '../caches/recovery.js';
import type { DefinitionStore, Registry } from '../caches/registry.js';
import type { GivenSettings } from '../caches/settings.js';
import type { Disks } from '../disk/disks.js';
import type { Log } from '../support/log.js';
import { messageOf } from '../support/problem.js';
import { atOnce } from '../support/slices.js';
import { UserError } from '../support/text.js';
import { setAside, syncFolderOf, tempPathOf, withFile, writeAtomically } from './files.js';
import { Unreadable } from './frames.js';
import { loadSnapshot } from './load.js';
import { lockFolder } from './lock.js';
import { saveSnapshot } from './save.js';
import { StateFile } from './state-file.js';

/**
 * What a server keeps on disk: the caches defined over the API, the manual clocks, and a snapshot. The snapshot
 * exists only from a clean stop to the next start, since after a write it could bring back a replaced value.
 */
export class DataDir implements DefinitionStore {
  private readonly snapshotPath: string;
  private readonly disks: Disks;
  private readonly definitions: StateFile<unknown>;
  private readonly clocks: StateFile<number>;
  /** What a server of a cluster knows of who has owned which keys. */
  readonly ownership: StateFile<unknown>;
  private retired = false;

  static async open(folder: string, registry: Registry, log: Log): Promise<DataDir> {
    let unlock: Awaited<ReturnType<typeof lockFolder>>;
    try {
      mkdirSync(folder, { recursive: true, mode: 0o700 });
      unlock = await lockFolder(folder);
    } catch (error) {
      throw new UserError(`Cannot write to dataDir ${folder}: ${messageOf(error).replace(/ \/proc\/\S+/, '')}`);
    }
    if (unlock === undefined) throw new UserError(`dataDir ${folder} is in use by another server. Give each its own.`);
    return new DataDir(folder, registry, log, unlock);
  }

  private constructor(
    folder: string,
    private readonly registry: Registry,
    private readonly log: Log,
    readonly unlock: () => Promise<void>,
  ) {
    this.snapshotPath = join(folder, 'snapshot.larder');
    this.disks = registry.disks as Disks;
    this.definitions = new StateFile(join(folder, 'caches.json'), this.disks, log);
    this.ownership = new StateFile(join(folder, 'cluster.json'), this.disks, log);
    this.clocks = new StateFile(join(folder, 'clocks.json'), this.disks, log);
  }

  /** Call this once the configuration file's caches exist, since they take precedence. */
  restoreDefinitions(): void {
    this.registry.definitionStore = this;
    this.definitions.load();
    this.clocks.load();
    this.ownership.load();
    for (const [name, given] of this.definitions.values) {
      if (this.registry.find(name) === undefined) this.registry.restore(name, given, 'api', this.log);
    }
  }

  restoreEntries(): void {
    this.restoreSnapshot();
    try {
      this.recoverDisks();
    } catch (error) {
      if (!(error instanceof Error && 'syscall' in error)) throw error;
      throw new UserError(`Cannot open the disk caches in dataDir: ${error.message}`);
    }
  }

  async saveDefinition(name: string, given?: GivenSettings): Promise<void> {
    await this.definitions.set(name, () => given);
    if (given === undefined) await this.clocks.set(name, () => undefined);
  }

  saveClock(name: string, now: number): Promise<void> {
    return this.clocks.set(name, (saved = 0) => Math.max(saved, now));
  }

  savedClock(name: string): number {
    return Number(this.clocks.values.get(name)) || 0;
  }

  private recoverDisks(): void {
    const { registry, disks, log } = this;
    const names = disks.names();
    const makesDiskCaches = registry.config.autoCreate && registry.defaultSettings.storage === 'disk';
    for (const name of names)
      if (makesDiskCaches && registry.find(name) === undefined) registry.restore(name, {}, 'write', log);
    for (const cache of registry.caches) {
      cache.setTime(this.savedClock(cache.name));
      if (cache.disk === undefined) continue;
      const started = performance.now();
      atOnce(recover(cache));
      log.info(
        { cache: cache.name, entries: cache.store.size, ms: Math.round(performance.now() - started) },
        'disk cache opened',
      );
    }
    disks.isRecovering = false;
    for (const name of names) if (registry.find(name)?.disk === undefined) disks.keepUnclaimed(name);
    for (const { name } of registry.caches) disks.setAsideUnclaimed(name);
    disks.warnIfTooSmall();
  }

  private restoreSnapshot(): void {
    const { registry, snapshotPath: path } = this;
    rmSync(tempPathOf(path), { force: true });
    if (!existsSync(path)) return;
    const started = performance.now();
    const before = [...registry.members].map(([name, { given, source }]) => ({ name, given, source }));
    try {
      withFile(path, 'r', (file) => loadSnapshot(file, registry, this.log));
    } catch (error) {
      // A file that cannot be opened or read may be sound, and is the user's to mend.
      if (error instanceof Error && 'syscall' in error) throw new UserError(`Cannot read ${path}: ${error.message}`);
      for (const cache of registry.caches) atOnce(registry.discard(cache));
      for (const { name, given, source } of before) registry.create(name, given, source);
      setAside(path, error instanceof Unreadable ? error.message : `it is corrupt: ${messageOf(error)}`, this.log);
      return;
    }
    atOnce(registry.evictToFit());
    const entries = registry.caches.reduce((total, cache) => total + cache.store.size, 0);
    this.log.info({ entries, ms: Math.round(performance.now() - started) }, 'snapshot restored');
  }

  /** Removes the snapshot. Call this before the first request is served. */
  retireSnapshot(): void {
    if (this.retired) return;
    rmSync(this.snapshotPath, { force: true });
    syncFolderOf(this.snapshotPath);
    this.retired = true;
  }

  /** Writes the snapshot, unless nothing was served and the old one still stands. */
  async close(): Promise<void> {
    const started = performance.now();
    try {
      if (!this.retired) return;
      const save = () => writeAtomically(this.snapshotPath, (file) => saveSnapshot(file, this.registry));
      const entries = await this.disks.withSpace(this.registry.budget.meter.bytes, save);
      this.log.info({ entries, ms: Math.round(performance.now() - started) }, 'snapshot saved');
    } catch (error) {
      throw new UserError(
        `Cannot write ${this.snapshotPath}, so the caches in memory will be empty at the next start: ${messageOf(error)}`,
      );
    } finally {
      await this.unlock();
    }
  }
}
