import { closeSync, fsyncSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import type { Log } from '../support/log.js';

export function withFile<Result>(path: string, flags: string, use: (file: number) => Result): Result {
  const file = openSync(path, flags, 0o600);
  try {
    return use(file);
  } finally {
    closeSync(file);
  }
}

/** Makes a rename or a removal survive a power cut. */
export function syncFolderOf(path: string): void {
  withFile(dirname(path), 'r', fsyncSync);
}

export const tempPathOf = (path: string): string => `${path}.tmp`;

/** After a crash the file is the old one or the whole new one. */
export function writeAtomically<Result>(path: string, write: (file: number) => Result): Result {
  try {
    const result = withFile(tempPathOf(path), 'w', (file) => {
      const written = write(file);
      fsyncSync(file);
      return written;
    });
    renameSync(tempPathOf(path), path);
    syncFolderOf(path);
    return result;
  } finally {
    rmSync(tempPathOf(path), { force: true });
  }
}

export function setAside(path: string, reason: string, log: Log): void {
  renameSync(path, `${path}.rejected`);
  log.warn({ file: `${path}.rejected` }, `${path} was set aside, and the server starts without it: ${reason}`);
}
