import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { recoverDisks } from '../caches/recovery.js';
import type { Registry } from '../caches/registry.js';
import type { GivenSettings } from '../caches/settings.js';
import type { Disks } from '../disk/disks.js';
import { entriesOf } from '../fields/fields.js';
import type { Log } from '../support/log.js';
import { messageOf, Problem } from '../support/problem.js';
import { atOnce } from '../support/slices.js';
import { UserError } from '../support/text.js';
import { syncFolderOf, tempPathOf, withFile, writeAtomically } from './files.js';
import { Unreadable } from './frames.js';
import { loadSnapshot } from './load.js';
import { lockFolder } from './lock.js';
import { saveSnapshot } from './save.js';

const DEFINITIONS_VERSION = 1;

/**
 * What a server keeps on disk: the caches defined over the API, always up to date, and a snapshot, which exists
 * only from a clean stop to the next start. A snapshot that outlived a write could bring back what that replaced.
 */
export class DataDir {
  private readonly snapshotPath: string;
  private readonly definitionsPath: string;
  private definitions = new Map<string, unknown>();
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
    this.definitionsPath = join(folder, 'caches.json');
  }

  /** Call it once the configuration file's caches exist: they win. */
  restoreDefinitions(): void {
    const path = this.definitionsPath;
    this.registry.saveDefinition = (name, given) => this.saveDefinition(name, given);
    if (!existsSync(path)) return;
    try {
      const { version, caches } = JSON.parse(readFileSync(path, 'utf8'));
      if (version !== DEFINITIONS_VERSION)
        throw new Error(`its format is version ${version}, not ${DEFINITIONS_VERSION}`);
      this.definitions = new Map(entriesOf(caches));
    } catch (error) {
      this.setAside(path, messageOf(error));
    }
    for (const [name, given] of this.definitions) {
      if (this.registry.find(name) === undefined) this.registry.restore(name, given, 'api', this.log);
    }
  }

  restoreEntries(disks: Disks): void {
    this.restoreSnapshot();
    try {
      recoverDisks(this.registry, disks, this.log);
    } catch (error) {
      if (!(error instanceof Error && 'syscall' in error)) throw error;
      throw new UserError(`Cannot open the disk caches in dataDir: ${error.message}`);
    }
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
      this.setAside(path, error instanceof Unreadable ? error.message : `it is corrupt: ${messageOf(error)}`);
      return;
    }
    atOnce(registry.evictToFit());
    const entries = registry.caches.reduce((total, cache) => total + cache.store.size, 0);
    this.log.info({ entries, ms: Math.round(performance.now() - started) }, 'snapshot restored');
  }

  /** Must come before the first request is served. */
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
      const entries = writeAtomically(this.snapshotPath, (file) => saveSnapshot(file, this.registry));
      this.log.info({ entries, ms: Math.round(performance.now() - started) }, 'snapshot saved');
    } catch (error) {
      throw new UserError(`Cannot write ${this.snapshotPath}, so the next start will be empty: ${messageOf(error)}`);
    } finally {
      await this.unlock();
    }
  }

  private saveDefinition(name: string, given?: GivenSettings): void {
    if (given === undefined && !this.definitions.has(name)) return;
    const next = new Map(this.definitions);
    if (given === undefined) next.delete(name);
    else next.set(name, given);
    const text = JSON.stringify({ version: DEFINITIONS_VERSION, caches: Object.fromEntries(next) }, null, 2);
    try {
      writeAtomically(this.definitionsPath, (file) => writeFileSync(file, `${text}\n`));
    } catch (error) {
      this.log.error({ file: this.definitionsPath }, `cannot store a definition: ${messageOf(error)}`);
      throw new Problem(
        'storage_failed',
        `Nothing was changed, because dataDir cannot be written: ${messageOf(error)}`,
      );
    }
    this.definitions = next;
  }

  private setAside(path: string, reason: string): void {
    renameSync(path, `${path}.rejected`);
    this.log.warn({ file: `${path}.rejected` }, `${path} was set aside, and the server starts without it: ${reason}`);
  }
}
