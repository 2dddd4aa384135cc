import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { scratchFolder } from '../../load/support/processes.js';
import { range } from '../support/caches.js';
import { builtLarder, codeIn, run, shell, tool } from '../support/tools.js';

const RECIPES = 'docs/clients.md';

it("runs the README's curl session", async () => {
  const [session] = codeIn('README.md', 'console', (await builtLarder()).port);
  const steps = session.split(/^\$ /m).slice(1);
  expect(steps.length).toBeGreaterThan(3);
  for (const step of steps) {
    const [command, ...output] = step.split('\n');
    expect(await shell(command), command).toBe(output.join('\n'));
  }
});

it('runs the JavaScript and Python recipes', async () => {
  const { port } = await builtLarder();
  const outputs = [];
  for (const code of codeIn(RECIPES, 'js', port)) outputs.push(await run(['node', '--input-type=module', '-e', code]));
  expect(outputs).toEqual(['Ada, slow to compute\n', ...range(4).map(() => 'Ada\n')]);
  expect(await run(['python3', '-c', ...codeIn(RECIPES, 'python', port)])).toBe('Ada None\n');
});

it.each([
  ['open', {}, ''],
  ['with a token', { tokens: [{ token: 'secret', access: 'write', caches: ['ccache'] }] }, 'ci:secret@'],
])('gives ccache only hits once its local cache is gone, %s', async (_, settings, credentials) => {
  const { port } = await builtLarder(settings);
  const setUp = codeIn(RECIPES, 'sh', port)
    .find((code) => code.includes('CCACHE'))
    .replace('//', `//${credentials}`);
  const cwd = scratchFolder();
  const names = range(5).map((i) => `f${i}`);
  for (const name of names)
    writeFileSync(join(cwd, `${name}.c`), `#include <stdio.h>\nint ${name}(void) { return puts("${name}"); }\n`);
  const build = async () => {
    const compile = names.map((name) => `rm -f ${name}.o; ${tool('ccache')} gcc -c ${name}.c`).join('\n');
    const printed = await shell(`${setUp}\n${compile}\nccache --print-stats`, {
      cwd,
      env: { CCACHE_DIR: join(cwd, 'local') },
    });
    rmSync(join(cwd, 'local'), { recursive: true });
    const stats = Object.fromEntries(printed.split('\n').map((line) => line.split('\t')));
    return { stats, objects: names.map((name) => readFileSync(join(cwd, `${name}.o`))) };
  };
  const first = await build();
  expect(first.stats).toMatchObject({ cache_miss: '5', remote_storage_error: '0' });
  const second = await build();
  expect(second.stats).toMatchObject({ cache_miss: '0', remote_storage_hit: '5', remote_storage_error: '0' });
  expect(second.objects).toEqual(first.objects);
});
