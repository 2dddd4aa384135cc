import { scratchFolder } from '../../load/support/processes.js';
import { ConfigFile } from '../../src/config/file.js';
import { cluster } from './cluster.js';
import { smallDisk } from './small-disk.js';
import { builtLarder, codeIn } from './tools.js';

const SECRETS = { CI_TOKEN: 'writer', READ_TOKEN: 'reader', ADMIN_TOKEN: 'admin' };

/** The places where a cache has room for only `bytes`. */
export const CRAMPED = ['that is too small', 'on a full disk'];

/** The shipped configuration, on one server or on three behind the proxy. */
export async function buildCache(where = 'on disk', bytes = 0) {
  const settings = { ...new ConfigFile('deploy/build-cache.yaml', SECRETS).contents, dataDir: scratchFolder() };
  let wrap = [];
  if (where === 'in memory') settings.defaults = { maxBytes: '64MiB' };
  if (where === 'that is too small') for (const cache of Object.values(settings.caches)) cache.maxBytes = bytes;
  if (where === 'on a full disk') ({ dataDir: settings.dataDir, wrap } = await smallDisk(`size=${bytes}`));
  const api = where === 'in a cluster' ? await cluster(settings) : await builtLarder(settings, { wrap });
  return { ...api, port: new URL(api.url).port, admin: api.as('admin') };
}

/** The block of the build cache's page that holds `text`. */
export const recipe = (text, port, language = 'sh') =>
  codeIn('docs/build-cache.md', language, port).find((code) => code.includes(text));
