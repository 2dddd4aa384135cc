import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readdirSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { errorCode } from '../support/problem.js';

const LOCK_NAME = /^lock-[0-9a-f]+\.sock$/;

/**
 * Claims a folder by listening on a socket in it. Unlike a process id, a socket cannot outlive its owner or be
 * confused between containers. Each server announces itself before it looks for others, so two never both win.
 * Returns the function that lets go, or undefined if another server has the folder.
 */
export async function lockFolder(folder: string): Promise<(() => Promise<void>) | undefined> {
  const handle = openSync(folder, 'r');
  // A socket's path holds only about 100 bytes, and Linux has a short name for any open folder.
  const shortPath = existsSync(`/proc/self/fd/${handle}`) ? `/proc/self/fd/${handle}` : folder;
  const own = `lock-${randomBytes(4).toString('hex')}.sock`;
  const server = createServer((socket) => socket.destroy()).unref();
  const unlock = async () => {
    await new Promise((resolve) => server.close(resolve));
    closeSync(handle);
  };
  try {
    await once(server.listen(join(shortPath, own)), 'listening');
    for (const name of readdirSync(folder).filter((other) => LOCK_NAME.test(other) && other !== own)) {
      if (await answers(join(shortPath, name))) {
        await unlock();
        return undefined;
      }
      rmSync(join(folder, name), { force: true });
    }
    return unlock;
  } catch (error) {
    await unlock();
    throw error;
  }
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
