import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { basename, join, resolve } from 'node:path';
import { FORMAT_FOLDER, readFileName } from '../disk/format.js';
import { isFull } from '../disk/system.js';
import { errorCode } from '../support/problem.js';

const MAX_FOLDER_BYTES = 80;
const LOCK_NAME = /^lock-[0-9a-f]+\.sock$/;

/**
 * Locks a folder by listening on a socket in it. Unlike a process id, a socket cannot outlive its owner or be confused
 * between containers. Each server announces itself before it looks for others, so two never both win. Returns the
 * function that unlocks it, or undefined if another server has the folder.
 */
export async function lockFolder(folder: string): Promise<(() => Promise<void>) | undefined> {
  const own = `lock-${randomBytes(4).toString('hex')}.sock`;
  const server = createServer((socket) => socket.destroy()).unref();
  const short = shortPathTo(folder);
  const unlock = async () => {
    await new Promise((closed) => server.close(closed));
    short.close();
  };
  const listen = () => once(server.listen(join(short.path, own)), 'listening');
  const isTaken = async () => {
    for (const name of readdirSync(folder).filter((other) => LOCK_NAME.test(other) && other !== own)) {
      if (await answers(join(short.path, name))) return true;
      rmSync(join(folder, name), { force: true });
    }
    return false;
  };
  try {
    await listen().catch(async (error) => {
      if (!isFull(error)) throw error;
      if (await isTaken()) return;
      removeOneCachedFile(folder);
      await listen();
    });
    if (server.listening && !(await isTaken())) return unlock;
    await unlock();
    return undefined;
  } catch (error) {
    await unlock();
    throw error;
  }
}

/** A socket's path holds only about 100 bytes. Linux has a short name for any open folder, and elsewhere a link serves. */
function shortPathTo(folder: string): { path: string; close(): void } {
  const handle = openSync(folder, 'r');
  if (existsSync(`/proc/self/fd/${handle}`)) return { path: `/proc/self/fd/${handle}`, close: () => closeSync(handle) };
  closeSync(handle);
  if (Buffer.byteLength(folder) <= MAX_FOLDER_BYTES) return { path: folder, close() {} };
  const path = `/tmp/larder-${randomBytes(8).toString('hex')}`;
  symlinkSync(resolve(folder), path);
  return { path, close: () => rmSync(path, { force: true }) };
}

/** Frees an inode for the lock on a disk that has none left, at the price of one entry. */
function removeOneCachedFile(folder: string): void {
  const root = join(folder, FORMAT_FOLDER);
  const paths = existsSync(root) ? readdirSync(root, { recursive: true, encoding: 'utf8' }) : [];
  const oldest = paths
    .filter((path) => readFileName(basename(path)))
    .sort((a, b) => (basename(a) < basename(b) ? -1 : 1))[0];
  if (oldest !== undefined) rmSync(join(root, oldest), { force: true });
}

async function answers(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return errorCode(error) !== 'ECONNREFUSED' && errorCode(error) !== 'ENOENT';
  } finally {
    socket.destroy();
  }
}
