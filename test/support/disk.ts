import { copyFileSync, existsSync, mkdirSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { scratchFolder } from '../../load/support/processes.js';
import { mix } from '../../src/support/random.js';
import { fakeClock } from './caches.js';
import { serve } from './http.js';

export const folderOf = (dataDir, name = 'c') => join(dataDir, 'disk-v1', name);
export const entryFilesIn = (folder) =>
  readdirSync(folder)
    .filter((name) => /^\d/.test(name))
    .sort()
    .map((name) => join(folder, name));

/** What a folder really takes. */
export function spaceOf(folder) {
  const paths = [folder, ...readdirSync(folder).map((name) => join(folder, name))];
  return paths.reduce((total, path) => total + 512 * (statSync(path, { throwIfNoEntry: false })?.blocks ?? 0), 0);
}

export function bytesFor(seed, length) {
  const bytes = Buffer.alloc(length + 4);
  for (let at = 0; at < length; at += 4) bytes.writeInt32LE(mix(seed * 7919 + at), at);
  return bytes.subarray(0, length);
}

/** The server's threads may remove a file meanwhile, as they do once its entry expires. */
function copyLive(from, to) {
  mkdirSync(to, { recursive: true });
  for (const item of readdirSync(from, { withFileTypes: true })) {
    try {
      (item.isDirectory() ? copyLive : copyFileSync)(join(from, item.name), join(to, item.name));
    } catch (error) {
      if (error.code !== 'ENOENT') throw error;
    }
  }
}

/** A server with the cache `c` on disk. */
export async function onDisk(settings = {}, server = {}, { dataDir = scratchFolder(), clock = fakeClock() } = {}) {
  const caches = { c: { storage: 'disk', maxBytes: '64MiB', seed: 1, ...settings } };
  const api = await serve({ dataDir, caches, ...server }, { clock });
  return {
    ...api,
    dataDir,
    folder: folderOf(dataDir),
    cache: api.services.registry.find('c'),
    async restart(next = settings, nextServer = server) {
      await api.app.close();
      return onDisk(next, nextServer, { dataDir, clock });
    },
    /** Starts on a copy of the folder as it is now, which is what a kill would leave. */
    crash(between = () => {}, next = settings) {
      const copy = scratchFolder();
      for (const name of ['disk-v1', 'clocks.json'].filter((name) => existsSync(join(dataDir, name))))
        (name === 'disk-v1' ? copyLive : copyFileSync)(join(dataDir, name), join(copy, name));
      between(folderOf(copy));
      return onDisk(next, server, { dataDir: copy, clock });
    },
  };
}
