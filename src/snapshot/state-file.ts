import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import type { Disks } from '../disk/disks.js';
import { isFull } from '../disk/system.js';
import { entriesOf } from '../fields/fields.js';
import type { Log } from '../support/log.js';
import { messageOf, Problem } from '../support/problem.js';
import { setAside, writeAtomically } from './files.js';

const VERSION = 1;
const BLOCK_BYTES = 4096;

/** A small JSON file in dataDir that holds one value for each cache, and is always up to date. */
export class StateFile<Value> {
  values = new Map<string, Value>();

  constructor(
    readonly path: string,
    private readonly disks: Disks,
    private readonly log: Log,
  ) {}

  load(): void {
    if (!existsSync(this.path)) return;
    try {
      const { version, caches } = JSON.parse(readFileSync(this.path, 'utf8'));
      if (version !== VERSION) throw new Error(`its format is version ${version}, not ${VERSION}`);
      this.values = new Map(entriesOf(caches) as [string, Value][]);
    } catch (error) {
      setAside(this.path, messageOf(error), this.log);
    }
  }

  /** Stores a cache's value, or removes it. If this rejects, nothing has changed. */
  async set(name: string, next: (current: Value | undefined) => Value | undefined): Promise<void> {
    try {
      await this.disks.withSpace(BLOCK_BYTES, () => this.write(name, next(this.values.get(name))));
    } catch (error) {
      this.log.error({ file: this.path }, `cannot write ${this.path}: ${messageOf(error)}`);
      throw new Problem(
        'storage_failed',
        `Nothing was changed, because dataDir cannot be written: ${messageOf(error)}`,
      );
    }
  }

  private write(name: string, value: Value | undefined): void {
    if (value === this.values.get(name)) return;
    const values = new Map(this.values);
    if (value === undefined) values.delete(name);
    else values.set(name, value);
    const text = `${JSON.stringify({ version: VERSION, caches: Object.fromEntries(values) }, null, 2)}\n`;
    try {
      writeAtomically(this.path, (file) => writeFileSync(file, text));
    } catch (error) {
      // A full disk still lets a file be overwritten within the blocks that it has, so a cache can be shrunk or dropped.
      const size = statSync(this.path, { throwIfNoEntry: false })?.size ?? 0;
      if (!isFull(error) || Buffer.byteLength(text) > Math.ceil(size / BLOCK_BYTES) * BLOCK_BYTES) throw error;
      writeFileSync(this.path, text.padEnd(size), { flag: 'r+', flush: true });
    }
    this.values = values;
  }
}
