import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { crc32 } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { scratchFolder } from '../../load/support/processes.js';
import { buildCache, CRAMPED, recipe } from '../support/build-cache.js';
import { range } from '../support/caches.js';
import { PROGRAMS, shell } from '../support/tools.js';

const PLACES = ['on disk', 'in memory', 'in a cluster'];
const PATHS = { PATH: `${PROGRAMS}/bin:${process.env.PATH}`, JAVA_HOME: `${PROGRAMS}/lib/jvm` };

/** A folder of files, and scripts that run in it, each with a home of its own and so with no local cache. */
function project(files) {
  const cwd = scratchFolder();
  for (const [name, contents] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), contents);
  }
  return {
    run: (script, TOKEN, more = {}) =>
      shell(`exec 2>&1\n${script}`, {
        cwd,
        env: { ...PATHS, HOME: scratchFolder(), TOKEN, ...more },
      }),
    digest: (name) => crc32(readFileSync(join(cwd, name))),
  };
}

function cProject() {
  const names = range(5).map((i) => `f${i}`);
  const source = (name) => `#include <stdio.h>\nint ${name}(void) { return puts("${name}"); }\n`;
  const { run, digest } = project(Object.fromEntries(names.map((name) => [`${name}.c`, source(name)])));
  return {
    run,
    compileWith: (wrapper) => names.map((name) => `rm -f ${name}.o; ${wrapper} gcc -c ${name}.c`).join('\n'),
    objects: () => names.map((name) => digest(`${name}.o`)),
  };
}

it.each(PLACES)('gives ccache only hits once its local cache is gone, %s', async (where) => {
  const { run, compileWith, objects } = cProject();
  const script = [
    recipe('CCACHE_REMOTE', (await buildCache(where)).port),
    compileWith('ccache'),
    'ccache --print-stats',
  ];
  const build = async (token) =>
    Object.fromEntries((await run(script.join('\n'), token)).split('\n').map((line) => line.split('\t')));
  expect(await build('writer')).toMatchObject({ cache_miss: '5', remote_storage_error: '0' });
  const first = objects();
  expect(await build('reader')).toMatchObject({ cache_miss: '0', remote_storage_hit: '5', remote_storage_error: '0' });
  expect(objects()).toEqual(first);
});

it.each(
  CRAMPED.flatMap((where) => [
    ['ccache', where],
    ['sccache', where],
  ]),
)('keeps %s building and hitting with a cache %s', async (tool, where) => {
  const { port, admin } = await buildCache(where, 100_000);
  const { run, compileWith } = cProject();
  const setup =
    tool === 'ccache'
      ? recipe('CCACHE_REMOTE', port)
      : `${recipe('SCCACHE_WEBDAV', port).split('\n')[0]}\nexport SCCACHE_SERVER_UDS=$HOME/socket\ntrap "sccache --stop-server >/dev/null" EXIT`;
  const describeCache = () => admin.json(`/caches/${tool}`);
  for (const i of range(6))
    await run(`${setup}\nfor f in *.c; do echo "int v${i};" >>$f; done\n${compileWith(tool)}`, 'writer');
  const { hits, evictions } = await describeCache();
  await run(`${setup}\n${compileWith(tool)}`, 'reader');
  expect([evictions > 0, (await describeCache()).hits - hits >= 5]).toEqual([true, true]);
});

describe('sccache', () => {
  async function build({ run, compileWith }, port, token) {
    const script = [
      recipe('SCCACHE_WEBDAV', port).split('\n')[0],
      'export SCCACHE_SERVER_UDS=$HOME/socket',
      'trap "sccache --stop-server >/dev/null" EXIT',
      compileWith('sccache'),
      'sccache --show-stats --stats-format json',
    ];
    const { stats } = JSON.parse(await run(script.join('\n'), token));
    return { hits: stats.cache_hits.counts['C/C++'] ?? 0, compilations: stats.compilations };
  }

  it.each(PLACES)('compiles nothing the second time, under a read token, %s', async (where) => {
    const [sources, { port }] = [cProject(), await buildCache(where)];
    expect(await build(sources, port, 'writer')).toEqual({ hits: 0, compilations: 5 });
    const first = sources.objects();
    expect(await build(sources, port, 'reader')).toEqual({ hits: 5, compilations: 0 });
    expect(sources.objects()).toEqual(first);
  });

  it('builds on when its writes are refused', async () => {
    const { port, admin } = await buildCache();
    expect(await build(cProject(), port, 'reader')).toEqual({ hits: 0, compilations: 5 });
    expect((await admin.json('/caches/sccache')).entries).toBe(0);
  });
});

describe('Bazel', () => {
  // An empty bazel_tools and a platform of its own leave Bazel nothing to download.
  const FILES = {
    '.bazelrc': [
      'common --registry=file://%workspace%/tools --override_repository=bazel_tools=%workspace%/tools',
      'common --host_platform=//:here --repository_disable_download --incompatible_autoload_externally=',
    ].join('\n'),
    '.bazelignore': 'tools',
    'MODULE.bazel': '',
    'tools/MODULE.bazel': 'module(name = "bazel_tools")',
    'tools/BUILD': '',
    BUILD: 'load(":noise.bzl", "noise")\nplatform(name = "here")\nnoise(name = "noise")',
    'noise.bzl': [
      'def make_noise(ctx):',
      '  out = ctx.actions.declare_file("out")',
      '  ctx.actions.run_shell(outputs = [out], command = "head -c 3000000 /dev/urandom >" + out.path)',
      '  return DefaultInfo(files = depset([out]))',
      'noise = rule(make_noise)',
    ].join('\n'),
  };

  // Each step makes a directory from the one before. Only the second half of the chain depends on the changing input.
  const CHAIN = {
    BUILD: 'load(":noise.bzl", "chain")\nplatform(name = "here")\nchain(name = "chain", input = "input")',
    'noise.bzl': [
      'def make_chain(ctx):',
      '  inputs = []',
      '  for i in range(24):',
      '    out = ctx.actions.declare_directory("step%d" % i)',
      '    command = "mkdir -p {0}/deep; head -c 100000 /dev/urandom >{0}/deep/noise; cat {1} /dev/null | cksum >{0}/sum"',
      '    read = " ".join([file.path + "/deep/noise" for file in inputs])',
      '    extra = [ctx.file.input] if i == 12 else []',
      '    ctx.actions.run_shell(inputs = inputs + extra, outputs = [out], command = command.format(out.path, read))',
      '    inputs = [out]',
      '  return DefaultInfo(files = depset(inputs))',
      'chain = rule(make_chain, attrs = {"input": attr.label(allow_single_file = True)})',
    ].join('\n'),
  };

  function workspace(port, files = {}) {
    const { run, digest } = project({ ...FILES, ...files });
    const [command] = recipe('bazel build', port).split('\n');
    return {
      build: (token, before = '') =>
        run(`${before}\n${command.replace('bazel', 'bazel --nohome_rc --output_base ~/output')}`, token),
      digest: () => digest('bazel-bin/out'),
    };
  }

  it.each(PLACES)('rebuilds from a cache %s, under a read token', async (where) => {
    const { build, digest } = workspace((await buildCache(where)).port);
    await build('writer');
    const first = digest();
    expect(await build('reader')).toMatch(/1 remote cache hit/);
    expect(digest()).toBe(first);
  });

  it.each(CRAMPED)(
    'fails no build of a deep chain, and keeps hitting its unchanged half, with a cache %s',
    { timeout: 900_000 },
    async (where) => {
      const { port, admin } = await buildCache(where, 3_600_000);
      const { build } = workspace(port, CHAIN);
      for (const i of range(Number(process.env.BUILDS ?? 4))) {
        const printed = await build('writer', `echo ${i} >input`);
        if (i > 0) expect(printed).toMatch(/12 remote cache hit/);
      }
      expect((await admin.json('/caches/bazel')).evictions).toBeGreaterThan(0);
    },
  );

  it('builds on when its output no longer fits', async () => {
    const { port, admin } = await buildCache();
    const { build } = workspace(port);
    await build('writer');
    await admin.put('/caches/bazel', { maxBytes: '1MiB' });
    const printed = await build('writer');
    expect(printed).toMatch(/Build completed successfully/);
    expect(printed).not.toMatch(/remote cache hit/);
  });
});

it.each(PLACES)('gives Gradle its task from a cache %s, under a read token', async (where) => {
  const { run, digest } = project({
    'settings.gradle': recipe('buildCache', (await buildCache(where)).port, 'groovy'),
    'build.gradle': "plugins { id 'java' }",
    'src/main/java/App.java': 'class App {}',
  });
  const script = 'rm -rf build .gradle; gradle --no-daemon --gradle-user-home ~/gradle --build-cache build';
  expect(await run(script, 'writer', { CI: 'true' })).not.toMatch(/FROM-CACHE/);
  const first = digest('build/classes/java/main/App.class');
  expect(await run(script, 'reader')).toMatch(/compileJava FROM-CACHE/);
  expect(digest('build/classes/java/main/App.class')).toBe(first);
});

it.each(CRAMPED)('keeps Gradle building and hitting with a cache %s', async (where) => {
  const { port, admin } = await buildCache(where, 800_000);
  const { run } = project({
    'settings.gradle': recipe('buildCache', port, 'groovy'),
    'build.gradle': `(1..8).each { n ->
      tasks.register("noise$n") {
        def out = file("build/$n")
        outputs.file(out)
        outputs.cacheIf { true }
        inputs.property('n', n)
        doLast { def bytes = new byte[200000]; new Random().nextBytes(bytes); out.bytes = bytes }
      }
    }`,
  });
  const build = (tasks) =>
    run(`rm -rf build .gradle; gradle --no-daemon --gradle-user-home ~/gradle --build-cache ${tasks}`, 'writer', {
      CI: 'true',
    });
  expect(
    await build(
      range(8)
        .map((i) => `noise${i + 1}`)
        .join(' '),
    ),
  ).not.toMatch(/disabled|Could not/);
  expect(await build('noise8')).toMatch(/noise8 FROM-CACHE/);
  expect((await admin.json('/caches/gradle')).evictions).toBeGreaterThan(0);
});
