import { mkdirSync, readFileSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { crc32 } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { scratchFolder } from '../../load/support/processes.js';
import { buildCache, CRAMPED, recipe } from '../support/build-cache.js';
import { range } from '../support/caches.js';
import { bytesFor } from '../support/disk.js';
import { shell } from '../support/tools.js';

const TOOLS = realpathSync('test/tools/node_modules');
const QUIET = {
  TURBO_TELEMETRY_DISABLED: '1',
  TURBO_NO_UPDATE_NOTIFIER: '1',
  DO_NOT_TRACK: '1',
  NX_DAEMON: 'false',
  NX_NO_CLOUD: 'true',
  NX_TUI: 'false',
  NO_COLOR: '1',
};

/** A workspace whose one package notes each time that it is really built. */
function workspace(tool, port, turboSettings = {}) {
  const cwd = scratchFolder();
  const files = {
    'package.json': { name: 'root', private: true, packageManager: 'npm@10.0.0', workspaces: ['app'] },
    'package-lock.json': { lockfileVersion: 3, packages: { '': { workspaces: ['app'] }, app: {} } },
    'turbo.json': { tasks: { build: { outputs: ['dist/**'] } }, ...turboSettings },
    'nx.json': { analytics: false, targetDefaults: { build: { cache: true, outputs: ['{projectRoot}/dist'] } } },
    'app/package.json': {
      name: 'app',
      scripts: { build: 'mkdir -p dist && head -c 3000000 /dev/urandom >dist/out && printf x >>../builds' },
    },
    '.gitignore': 'node_modules\ndist\nbuilds\n.turbo\n.nx\n',
  };
  mkdirSync(join(cwd, 'app'));
  for (const [name, contents] of Object.entries(files))
    writeFileSync(join(cwd, name), typeof contents === 'string' ? contents : JSON.stringify(contents));
  symlinkSync(TOOLS, join(cwd, 'node_modules'));
  const lines = recipe(`npx ${tool}`, port).trim().split('\n');
  const output = join(cwd, 'app/dist/out');
  return {
    /** Runs the page's first build, or its second, which wipes the local cache. */
    build(TOKEN, { first = false, env = {}, before = '' } = {}) {
      rmSync(output, { force: true });
      const script = ['git init -q', ...lines.slice(0, -2), before, lines.at(first ? -2 : -1)].join('\n');
      return shell(script, { cwd, env: { ...QUIET, HOME: scratchFolder(), TOKEN, ...env } });
    },
    builds: () => readFileSync(join(cwd, 'builds'), 'utf8').length,
    digest: () => crc32(readFileSync(output)),
  };
}

describe.each([
  ['turbo', /cache hit/, 'TURBO_API'],
  ['nx', /\[remote cache]/, 'NX_SELF_HOSTED_REMOTE_CACHE_SERVER'],
])('%s', (tool, hit, variable) => {
  it.each(['on disk', 'in memory', 'in a cluster'])(
    'rebuilds from a cache %s, with a read token and a last slash',
    async (where) => {
      const project = workspace(tool, (await buildCache(where)).port);
      await project.build('writer', { first: true });
      const digest = project.digest();
      expect(await project.build('reader', { before: `${variable}+=/` })).toMatch(hit);
      expect([project.builds(), project.digest()]).toEqual([1, digest]);
    },
  );

  it.each(CRAMPED)('keeps building and hitting with a cache %s', async (where) => {
    const { port, admin } = await buildCache(where, 8_000_000);
    const project = workspace(tool, port);
    for (const i of range(4)) await project.build('writer', { before: `echo ${i} >app/source` });
    expect(await project.build('reader')).toMatch(hit);
    expect([project.builds(), (await admin.json(`/caches/${tool}`)).evictions > 0]).toEqual([4, true]);
  });

  it('builds on when a write is refused, for its token or its size', async () => {
    const { port, admin } = await buildCache();
    const project = workspace(tool, port);
    await project.build('reader', { first: true });
    await admin.put(`/caches/${tool}`, { maxBytes: '1MiB' });
    await project.build('writer');
    expect([project.builds(), (await admin.json(`/caches/${tool}`)).entries]).toEqual([2, 0]);
  });
});

it('gives turbo its signatures back, and tells it on a dry run what is stored', async () => {
  const project = workspace('turbo', (await buildCache()).port, { remoteCache: { signature: true } });
  const signed = (key, more) => ({ env: { TURBO_REMOTE_CACHE_SIGNATURE_KEY: key.repeat(40), ...more } });
  await project.build('writer', signed('a', { TURBO_PREFLIGHT: 'true' }));
  const dry = 'rm -rf .turbo/cache; npx turbo run build --dry=json; exit';
  expect(await project.build('reader', { ...signed('a'), before: dry })).toMatch(/"remote": true/);
  await project.build('reader', signed('a'));
  expect(project.builds()).toBe(1);
  await project.build('reader', signed('b'));
  expect(project.builds()).toBe(2);
});

it('answers Nx with a miss and a refusal while an owner is down', async () => {
  const api = await buildCache('in a cluster');
  for (const server of api.shards.servers) await server.process.stop('SIGKILL');
  const calls = [api.get('/caches/nx/v1/cache/1'), api.put('/caches/nx/v1/cache/1', 'v'), api.get('/caches/nx/other')];
  expect((await Promise.all(calls)).map(({ status }) => status)).toEqual([404, 403, 503]);
});

it.each(['on disk', 'in memory', 'in a cluster'])('serves OpenDAL as sccache uses it, %s', async (where) => {
  const { Operator } = createRequire(`${TOOLS}/`)('opendal');
  const endpoint = `${(await buildCache(where)).url}/caches/sccache`;
  const writer = new Operator('webdav', { endpoint, root: '/prefix', token: 'writer' });
  const reader = new Operator('webdav', {
    endpoint: `${endpoint}/`,
    root: '/prefix',
    username: 'any',
    password: 'reader',
  });
  await expect(reader.read('.sccache_check')).rejects.toThrow(/NotFound/);
  for (const _ of range(2)) await writer.write('.sccache_check', 'Hello');
  for (const i of range(6)) {
    await writer.write(`a/b/c/key ${i}`, bytesFor(i, 400_000));
    expect((await reader.read(`a/b/c/key ${i}`)).equals(bytesFor(i, 400_000))).toBe(true);
  }
  expect((await reader.stat('a/b/c/key 1')).contentLength).toBe(400_000n);
  expect(await reader.read('a/b/c/key 1', { offset: 70_000n, size: 9n })).toEqual(
    bytesFor(1, 400_000).subarray(70_000, 70_009),
  );
  await expect(reader.write('a/b/c/key 1', 'v')).rejects.toThrow(/PermissionDenied/);
  await writer.delete('a/b/c/key 1');
  await expect(reader.stat('a/b/c/key 1')).rejects.toThrow(/NotFound/);
});
