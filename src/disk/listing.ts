import { closeSync, fstatSync, ftruncateSync, opendirSync, openSync, readFileSync, readSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { EntryDescription } from './format.js';
import {
  decodeTrailer,
  fileNameOf,
  MAX_DESCRIPTION_BYTES,
  readFileName,
  TEMP_PREFIX,
  TOMBSTONES_NAME,
  trailerBytesIn,
} from './format.js';
import { decodeRecord, LOG_NAME, scanLog } from './index-log.js';
import { isMissing, isShortage } from './system.js';

/** Most trailers fit in this. */
const TAIL_BYTES = 1024;
const WINDOW_BYTES = 8192;

enum State {
  Unseen,
  Seen,
  Kept,
}

export interface Found {
  description: EntryDescription;
  version: number;
  /** Whether the index log has it. */
  isLogged: boolean;
}

/** What a folder holds as the server starts. Nothing is served yet, so all reads here are synchronous. */
export class Listing {
  /** Temporary files, and files whose deadlines are on another kind of clock. */
  readonly leftovers: string[] = [];
  /** This is the highest version of any file, or in the log. */
  lastVersion = 0;
  folderBytes = 0;
  logBytes = 0;
  readonly hasTombstones: boolean;
  /** These are the files, oldest first. */
  private readonly versions: Float64Array;
  private readonly deadlines: Float64Array;
  private readonly states: Uint8Array;

  constructor(
    private readonly folder: string,
    private readonly isManual: boolean,
  ) {
    const versions: number[] = [];
    const deadlines: number[] = [];
    const tombstones = unlessMissing(() => readFileSync(join(folder, TOMBSTONES_NAME), 'latin1'));
    const removed = new Set(tombstones?.split('\n'));
    this.hasTombstones = tombstones !== undefined;
    for (const name of this.names()) {
      const file = readFileName(name);
      if (file !== undefined && !removed.has(name) && (file.deadline === Infinity || file.isManual === isManual)) {
        versions.push(file.version);
        deadlines.push(file.deadline);
      } else if (file !== undefined || name.startsWith(TEMP_PREFIX)) this.leftovers.push(name);
    }
    this.versions = Float64Array.from(versions).sort();
    this.deadlines = new Float64Array(versions.length).fill(Number.NaN);
    this.states = new Uint8Array(versions.length);
    for (const [i, version] of versions.entries()) {
      let position = this.positionOf(version);
      // A backup that is restored over the folder can bring a file back under its name before a touch.
      while (!Number.isNaN(this.deadlines[position])) position++;
      this.deadlines[position] = deadlines[i];
    }
    this.lastVersion = [...removed].reduce(
      (last, name) => Math.max(last, readFileName(name)?.version ?? 0),
      this.versions.at(-1) ?? 0,
    );
  }

  get size(): number {
    return this.versions.length;
  }

  /** Returns whether this exact file exists. If it does, it is left out of `unseen`. */
  see(version: number, deadline: number): boolean {
    const position = this.positionOf(version);
    if (position < 0 || this.deadlines[position] !== deadline) return false;
    this.states[position] = State.Seen;
    return true;
  }

  keep(version: number): void {
    this.states[this.positionOf(version)] = State.Kept;
  }

  /**
   * Describes the files that no snapshot has, and those that the log lacks, in the order of their last use. Of two files
   * for one key the older comes first. A description is valid until the next, and an unreadable file is passed over.
   */
  *unseen(): Iterable<Found> {
    const offsets = new Float64Array(this.size);
    const lengths = new Uint32Array(this.size);
    const buffer = Buffer.allocUnsafe(2 * MAX_DESCRIPTION_BYTES);
    const window = new LogWindow();
    const log = unlessDamaged(() => openSync(join(this.folder, LOG_NAME), 'r+'));
    let lastLogged = 0;
    try {
      if (log !== undefined) {
        unlessDamaged(() => {
          this.logBytes = scanLog(log, (version, offset, length) => {
            const position = this.positionOf(version);
            lastLogged = Math.max(lastLogged, version);
            if (position >= 0) [offsets[position], lengths[position]] = [offset, length];
          });
          ftruncateSync(log, this.logBytes);
        });
      }
      this.lastVersion = Math.max(this.lastVersion, lastLogged);
      for (const [position, version] of this.versions.entries())
        if (lengths[position] === 0) offsets[position] = version < lastLogged ? -1 : this.logBytes;
      const order = Uint32Array.from(offsets.keys()).sort((a, b) => offsets[a] - offsets[b] || a - b);
      for (const position of order) {
        const version = this.versions[position];
        const isLogged = log !== undefined && lengths[position] > 0;
        if ((isLogged && this.states[position] !== State.Unseen) || version === this.versions[position - 1]) continue;
        const description = unlessDamaged(() =>
          isLogged
            ? decodeRecord(window.read(log, offsets[position], lengths[position]))
            : this.readTrailer(position, buffer),
        );
        if (description === undefined) continue;
        description.metadata.deadline = this.deadlines[position];
        yield { description, version, isLogged };
      }
    } finally {
      if (log !== undefined) closeSync(log);
    }
  }

  /** Yields the names of the files that belong to no entry. */
  *unwanted(): Iterable<string> {
    yield* this.leftovers;
    for (let position = 0; position < this.size; position++)
      if (this.states[position] !== State.Kept) yield this.nameAt(position);
  }

  private *names(): Iterable<string> {
    const folder = unlessMissing(() => opendirSync(this.folder, { bufferSize: 1024 }));
    if (folder === undefined) return;
    this.folderBytes = statSync(this.folder).size;
    for (let entry = folder.readSync(); entry !== null; entry = folder.readSync()) if (entry.isFile()) yield entry.name;
    folder.closeSync();
  }

  private nameAt(position: number): string {
    return fileNameOf(this.versions[position], this.deadlines[position], this.isManual);
  }

  /** The first place with this version, or -1. */
  private positionOf(version: number): number {
    let low = 0;
    for (let high = this.size; low < high; ) {
      const middle = (low + high) >>> 1;
      if (this.versions[middle] < version) low = middle + 1;
      else high = middle;
    }
    return this.versions[low] === version ? low : -1;
  }

  private readTrailer(position: number, buffer: Buffer): EntryDescription | undefined {
    const descriptor = openSync(`${this.folder}/${this.nameAt(position)}`, 'r');
    try {
      const { size } = fstatSync(descriptor);
      const last = (bytes: number) =>
        buffer.subarray(0, readSync(descriptor, buffer, 0, Math.min(size, bytes), Math.max(0, size - bytes)));
      const tail = last(TAIL_BYTES);
      const description = decodeTrailer(trailerBytesIn(tail) > tail.length ? last(trailerBytesIn(tail)) : tail);
      return description?.metadata.fileBytes === size ? description : undefined;
    } finally {
      closeSync(descriptor);
    }
  }
}

/** Records are asked for mostly in order, or after a rewrite in reverse, so one read serves many. */
class LogWindow {
  private readonly buffer = Buffer.allocUnsafe(2 * MAX_DESCRIPTION_BYTES);
  private start = 0;
  private end = 0;

  read(log: number, offset: number, length: number): Buffer {
    if (offset < this.start || offset + length > this.end) {
      this.start = Math.max(0, offset - WINDOW_BYTES);
      this.end = this.start + readSync(log, this.buffer, 0, length + 2 * WINDOW_BYTES, this.start);
    }
    return this.buffer.subarray(offset - this.start, offset - this.start + length);
  }
}

/** Runs a step, and returns undefined if it fails in a way that `isExpected`. */
function attempt<Result>(step: () => Result, isExpected: (error: unknown) => boolean): Result | undefined {
  try {
    return step();
  } catch (error) {
    if (isExpected(error)) return undefined;
    throw error;
  }
}

const unlessMissing = <Result>(step: () => Result) => attempt(step, isMissing);
/** One unreadable file must not stop the start. A shortage does, since it would make every file look unreadable. */
const unlessDamaged = <Result>(step: () => Result) => attempt(step, (error) => !isShortage(error));
