import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { onTestFinished } from 'vitest';
import { Started, scratchFolder } from '../../load/support/processes.js';
import { startLarder } from '../../load/support/servers.js';
import { clientOf } from './http.js';

/** The newest Node and build tools, from conda-forge. */
export const PROGRAMS = resolve('test/tools/programs');

/** The full path of a program. A missing one fails the test. */
export function tool(name) {
  const path = [...process.env.PATH.split(':'), '/usr/sbin'].map((folder) => join(folder, name)).find(existsSync);
  if (path === undefined) throw new Error(`${name} is missing: run scripts/install-interop-tools.sh.`);
  return path;
}

export const run = ([name, ...args], options) => new Started([tool(name), ...args], options).result();
export const shell = (script, options) => run(['bash', '-eo', 'pipefail', '-c', script], options);

/** Starts a server, and ends it with the test. */
export function daemon(command, port, options) {
  const started = new Started(command, options);
  onTestFinished(() => started.stop('SIGKILL'));
  return started.listening(port);
}

/** The built server, ended with the test. */
export async function builtLarder(settings = {}, options = {}) {
  const server = await startLarder(settings, options);
  onTestFinished(() => server.process.stop('SIGKILL'));
  return { ...server, ...clientOf(server.port) };
}

/** A page's code in one language, aimed at a port of the test's own. */
export function codeIn(page, language, port) {
  const text = readFileSync(page, 'utf8').replaceAll('localhost:8080', `localhost:${port}`);
  return [...text.matchAll(new RegExp(`^\`{3}${language}\n(.*?)^\`{3}`, 'gms'))].map(([, code]) => code);
}

/** Makes a project that has the packed tarball installed, and borrows these packages from test/tools. */
export async function projectWith(files, borrowed = []) {
  const cwd = scratchFolder();
  const installed = join(cwd, 'node_modules/larder-cache');
  mkdirSync(installed, { recursive: true });
  // Packing a copy keeps npm from building this checkout again while other tests use it.
  const copy = scratchFolder();
  await shell(`cp -r dist openapi package.json ${copy} && cd ${copy} && npm pkg delete scripts && npm pack --silent`);
  await shell(`tar -xzf ${copy}/*.tgz --strip-components=1 -C ${installed}`);
  for (const name of borrowed) symlinkSync(resolve('test/tools/node_modules', name), join(cwd, 'node_modules', name));
  for (const [name, text] of Object.entries({ 'package.json': '{}', ...files })) {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), text);
  }
  return cwd;
}
