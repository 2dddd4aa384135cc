import { expect, it } from 'vitest';
import { freePort } from '../../load/support/processes.js';
import { LARDER } from '../../load/support/servers.js';
import { range } from '../support/caches.js';
import { builtLarder, codeIn, daemon, run, shell } from '../support/tools.js';

const RECIPES = 'docs/clients.md';

it("runs the README's curl session", async () => {
  const port = await freePort();
  await daemon([process.execPath, LARDER, '--port', `${port}`], port);
  const [session] = codeIn('README.md', 'console', port);
  const steps = session.split(/^\$ /m).slice(1);
  expect(steps.length).toBeGreaterThan(3);
  for (const step of steps) {
    const [command, ...output] = step.split('\n');
    expect(await shell(command), command).toBe(output.join('\n'));
  }
});

it('runs the commands of the client and troubleshooting pages', async () => {
  const { port } = await builtLarder();
  const script = [RECIPES, 'docs/troubleshooting.md'].flatMap((page) => codeIn(page, 'sh', port)).join('\n');
  const output = await shell(`larder() { node dist/cli/main.js "$@"; }; curl() { command curl -sf "$@"; }\n${script}`);
  expect(output).toMatch(/^hello\ngreeting\nRemoved 1.\nNAME.*READS.*"recent".*"uptimeSeconds"/s);
});

it('runs the curl commands of the API and backend pages', async () => {
  const { port } = await builtLarder();
  const script = ['docs/api.md', 'docs/backends.md'].flatMap((page) => codeIn(page, 'sh', port)).join('\n');
  expect(await shell(`curl() { command curl -sf "$@"; }\n${script}`)).toMatch(/"Ada".*"removed":1/s);
});

it('runs the JavaScript and Python recipes', async () => {
  const { port } = await builtLarder();
  const outputs = [];
  for (const code of codeIn(RECIPES, 'js', port)) outputs.push(await run(['node', '--input-type=module', '-e', code]));
  expect(outputs).toEqual(['Ada, slow to compute\n', '200\n200\n429\n', ...range(6).map(() => 'Ada\n')]);
  expect(await run(['python3', '-c', ...codeIn(RECIPES, 'python', port)])).toBe('Ada None\n');
});
