import { mkdir } from 'node:fs/promises';
import { constants } from 'node:os';
import { dirname } from 'node:path';
import { errorCode, messageOf, Problem } from '../support/problem.js';
import { MAX_TRANSFER_BYTES, workers } from './workers.js';

export const openFile = (path: string, flags: string): Promise<number> => workers.run(['open', path, flags]);
export const closeFile = (descriptor: number): Promise<unknown> => workers.run(['close', descriptor]);
export const modifiedAtOf = (descriptor: number): Promise<number> => workers.run(['modified', descriptor]);
export const truncateFile = (descriptor: number, length: number): Promise<unknown> =>
  workers.run(['truncate', descriptor, length]);
export const renameFile = (from: string, to: string): Promise<unknown> => workers.run(['rename', from, to]);

/** Opens, writes and closes a small file in one call to a worker. */
export const createFile = (path: string, parts: Buffer[]): Promise<unknown> => workers.run(['create', path], parts);
/** Opens, reads and closes a file in one call to a worker. Returns how many bytes were read. */
export const readFileStart = (path: string, target: Buffer): Promise<number> =>
  workers.run(['readFile', path], [target]);

/** Node 20 has no name for EDQUOT, so a quota is recognised by its number. */
export const isFull = (error: unknown): boolean =>
  errorCode(error) === 'ENOSPC' || (error as NodeJS.ErrnoException | undefined)?.errno === -constants.errno.EDQUOT;

/** Whether the process is short of something, which says nothing about the file. */
export const isShortage = (error: unknown): boolean =>
  ['EMFILE', 'ENFILE', 'ENOMEM', 'ERR_WORKER_INIT_FAILED'].includes(errorCode(error) ?? '');

export const isMissing = (error: unknown): boolean => errorCode(error) === 'ENOENT' || errorCode(error) === 'ENOTDIR';

export function removeFile(path: string): Promise<unknown> {
  return workers.run(['unlink', path]).catch((error) => isMissing(error) || Promise.reject(error));
}

/** Resolves to false if the file ends first. */
export async function readFully(descriptor: number, target: Buffer, position: number): Promise<boolean> {
  for (let at = 0; at < target.length; ) {
    const part = target.subarray(at, at + MAX_TRANSFER_BYTES);
    const bytes = await workers.run(['read', descriptor, position + at], [part]);
    if (bytes === 0) return false;
    at += bytes;
  }
  return true;
}

export async function writeFully(descriptor: number, parts: Buffer[], position: number): Promise<void> {
  const length = parts.reduce((total, part) => total + part.length, 0);
  let at = length <= MAX_TRANSFER_BYTES ? await workers.run(['write', descriptor, position], parts) : 0;
  if (at === length) return;
  for (const whole = Buffer.concat(parts); at < length; ) {
    const part = whole.subarray(at, at + MAX_TRANSFER_BYTES);
    at += await workers.run(['write', descriptor, position + at], [part]);
  }
}

/** Makes the folder if a step finds it missing: it is made on first use, and may be deleted by hand. */
export async function inFolder<Result>(folder: string, step: () => Promise<Result>): Promise<Result> {
  try {
    return await step();
  } catch (error) {
    if (!isMissing(error)) throw error;
    // Node's recursive mkdir reports a full disk as a missing folder, so each level is made by itself.
    await inFolder(dirname(folder), () => mkdir(folder, 0o700)).catch((failure) => {
      if (errorCode(failure) !== 'EEXIST') throw failure;
    });
    return step();
  }
}

export function diskProblem(error: unknown): Problem {
  if (error instanceof Problem) return error;
  const cause = errorCode(error) ?? messageOf(error);
  if (isShortage(error))
    return new Problem('busy', `This server is short of file descriptors or memory (${cause}). Try again shortly.`);
  return new Problem(
    'storage_failed',
    isFull(error)
      ? `The disk under dataDir is full (${cause}), and evicting entries cannot free enough of it.`
      : `The disk under dataDir failed (${cause}).`,
  );
}
