import { resolve } from 'node:path';
import { expect, it } from 'vitest';
import { freePort, Started } from '../../load/support/processes.js';
import { clientOf } from '../support/http.js';
import { builtLarder, daemon, PROGRAMS, projectWith } from '../support/tools.js';

const ESM = "import { LarderClient } from 'larder-cache/client';";
const CJS = "const { LarderClient } = require('larder-cache/client');";
const EXPECTED = '0,255 1,2,3 computed true';
const own = (path) => resolve('node_modules', path);
const borrowed = (path) => resolve('test/tools/node_modules', path);
const exercise = (url) => `async function exercise() {
  const client = new LarderClient({ url: '${url}', cache: 'c' + Math.random().toString(36).slice(2) });
  await client.set('a/é', new Uint8Array([0, 255]), { ttl: 60, tags: ['t'] });
  const counts = await Promise.all([1, 2, 3].map(() => client.increment('count')));
  const { value } = await client.getOrSet('k', () => 'computed');
  const seen = [[...(await client.get('a/é')).value], counts, new TextDecoder().decode(value), await client.delete('k')];
  await client.close();
  return seen.join(' ');
}`;
const runIn = (cwd, ...command) =>
  new Started(command, { cwd, env: { DO_NOT_TRACK: '1', DENO_NO_UPDATE_CHECK: '1', NO_COLOR: '1' } }).result();

it('runs as an ES module and as CommonJS, on Node, Bun and Deno, and bundled both ways', async () => {
  const program = `${exercise((await builtLarder()).url)}\nexercise().then(console.log);`;
  const cwd = await projectWith({ 'use.mjs': ESM + program, 'use.cjs': CJS + program });
  const runtimes = [
    [process.execPath],
    [`${PROGRAMS}/runtimes/bin/bun`],
    [`${PROGRAMS}/runtimes/bin/deno`, 'run', '-A'],
  ];
  for (const [file, format] of [
    ['use.mjs', 'esm'],
    ['use.cjs', 'cjs'],
  ]) {
    await runIn(
      cwd,
      own('.bin/esbuild'),
      file,
      '--bundle',
      '--platform=node',
      `--format=${format}`,
      `--outfile=bundled/${file}`,
    );
    for (const command of [...runtimes.map((runtime) => [...runtime, file]), [process.execPath, `bundled/${file}`]])
      expect((await runIn(cwd, ...command)).trim(), command.join(' ')).toBe(EXPECTED);
  }
});

it('runs on workerd', async () => {
  const port = await freePort();
  const cwd = await projectWith({
    'worker.mjs': `${ESM}${exercise((await builtLarder()).url)}
      export default { fetch: async () => new Response(await exercise().catch((error) => error.stack)) };`,
    'config.capnp': `using Workerd = import "/workerd/workerd.capnp";
      const config :Workerd.Config = (
        services = [
          (name = "main", worker = (modules = [(name = "main", esModule = embed "bundle.js")], compatibilityDate = "2026-01-01", compatibilityFlags = ["nodejs_compat"])),
          (name = "internet", network = (allow = ["local"])),
        ],
        sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "main")],
      );`,
  });
  await runIn(
    cwd,
    own('.bin/esbuild'),
    'worker.mjs',
    '--bundle',
    '--format=esm',
    '--external:node:*',
    '--outfile=bundle.js',
  );
  await daemon(
    [
      borrowed(`@cloudflare/workerd-linux-${process.arch === 'x64' ? '64' : process.arch}/bin/workerd`),
      'serve',
      'config.capnp',
    ],
    port,
    { cwd },
  );
  for (const _ of [1, 2]) expect((await clientOf(port).get('/')).text).toBe(EXPECTED);
});

it('runs under Jest and Vitest with fake timers', async () => {
  const test = (tool) =>
    `test('client', async () => { ${tool}.useFakeTimers(); expect(await exercise()).toBe('${EXPECTED}'); });`;
  const program = exercise((await builtLarder()).url);
  const cwd = await projectWith({
    'jest.test.js': CJS + program + test('jest'),
    'vi.test.mjs': ESM + program + test('vi'),
  });
  expect(await runIn(cwd, borrowed('.bin/jest'), 'jest.test.js')).toMatch(/Tests: +1 passed/);
  expect(await runIn(cwd, own('.bin/vitest'), 'run', '--globals', 'vi.test')).toMatch(/Tests +1 passed/);
});

it("has types under each of TypeScript's module resolutions", async () => {
  const program = `${ESM} import { createCacheHandler } from 'larder-cache/next';
    export const handler = createCacheHandler({ cache: 'c' });
    // @ts-expect-error
    new LarderClient({ cache: 1 });`;
  const cwd = await projectWith({ 'use.ts': program, 'use.mts': program, 'use.cts': program });
  const flags = ['--noEmit', '--strict', '--target', 'es2022', '--types', 'node', '--typeRoots', own('@types')];
  for (const [module, resolution, ...files] of [
    ['commonjs', 'node10', 'use.ts'],
    ['node16', 'node16', 'use.mts', 'use.cts'],
    ['nodenext', 'nodenext', 'use.mts', 'use.cts'],
    ['esnext', 'bundler', 'use.ts'],
  ])
    expect(
      await runIn(
        cwd,
        borrowed('typescript/bin/tsc'),
        ...flags,
        '--module',
        module,
        '--moduleResolution',
        resolution,
        ...files,
      ),
    ).toBe('');
});
