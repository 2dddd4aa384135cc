import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, it } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { freePort, scratchFolder } from '../../load/support/processes.js';
import { loadConfig } from '../../src/config/load.js';
import { clientOf } from '../support/http.js';
import { daemon, run, shell } from '../support/tools.js';

const OFFLINE_FIRST = { npm_config_prefer_offline: 'true', npm_config_audit: 'false', npm_config_fund: 'false' };

async function expectToServe(command, options) {
  const port = await freePort();
  const server = await daemon(command, port, { ...options, env: { ...options?.env, PORT: `${port}` } });
  const api = clientOf(port);
  await api.put('/caches/heaped/k', 'v');
  expect((await api.get('/caches/heaped/k')).text).toBe('v');
  for (const page of ['/', '/console/main.js', '/console/uplot.js', '/docs'])
    expect((await api.get(page)).status, page).toBe(200);
  return { server, port };
}

/** A repository of the files as they stand, so that nothing is built in this checkout while other tests use it. */
async function freshCheckout() {
  const folder = scratchFolder();
  await shell(`git ls-files -co --exclude-standard -z | tar --null -T - -c | tar -x -C ${folder}`);
  await shell('git init -q && git add -A && git -c user.name=test -c user.email=test@localhost commit -qm test', {
    cwd: folder,
  });
  return folder;
}

it('serves when installed as the README says, from npm pack', async () => {
  const [cwd, prefix] = [await freshCheckout(), scratchFolder()];
  const [install] = /^npm ci && npm pack .*/m.exec(readFileSync('README.md', 'utf8'));
  expect(await shell(install, { cwd, env: { ...OFFLINE_FIRST, npm_config_prefix: prefix } })).not.toContain(
    'EBADENGINE',
  );
  await expectToServe([join(prefix, 'bin/larder')], { cwd: prefix });
});

it('serves, and exports its types, when installed from a git URL', async () => {
  const cwd = scratchFolder();
  writeFileSync(join(cwd, 'package.json'), '{"type":"module"}');
  await run(['npm', 'install', `git+file://${await freshCheckout()}`], { cwd, env: OFFLINE_FIRST });
  await expectToServe([join(cwd, 'node_modules/.bin/larder')], { cwd });
  const program = `import { createCache } from 'larder-cache';
    import { LarderClient } from 'larder-cache/client';
    export const size: number = createCache({ ttl: '5m' }).size;
    // @ts-expect-error
    new LarderClient({ cache: 1 });`;
  writeFileSync(join(cwd, 'use.ts'), program);
  const flags = `--noEmit --strict --skipLibCheck --module nodenext --types node --typeRoots ${resolve('node_modules/@types')}`;
  expect(await shell(`${resolve('node_modules/.bin/tsc')} ${flags} use.ts`, { cwd })).toBe('');
});

it('has a valid compose file and manifests, which name the servers that HAProxy does', async () => {
  const sharded = [...readFileSync('deploy/haproxy.cfg', 'utf8').matchAll(/server \S+ (\S+) id/g)].map(
    ([, at]) => `http://${at}`,
  );
  const { services } = parse(await run(['docker-compose', '--profile', 'cluster', 'config']));
  const mounted = Object.values(services).flatMap(({ volumes }) => volumes.filter((volume) => volume.startsWith('/')));
  expect(mounted.map((volume) => existsSync(volume.split(':')[0]))).toEqual([true, true, true, true]);

  expect(Object.keys(services).filter((name) => services[name].build)).toEqual(['larder']);

  const { resources } = parse(readFileSync('deploy/kustomization.yaml', 'utf8'));
  const manifests = resources.flatMap((file) =>
    parseAllDocuments(readFileSync(`deploy/${file}`, 'utf8')).map((it) => it.toJS()),
  );
  const { spec } = manifests.find(({ kind }) => kind === 'StatefulSet');
  expect(spec.replicas).toBe(sharded.length);
  const podEnvironment = Object.fromEntries(
    spec.template.spec.containers[0].env.map(({ name, value }) => [name, value]),
  );
  const serviceNames = manifests.filter(({ kind }) => kind === 'Service').map(({ metadata }) => metadata.name);
  for (const [environment, names] of [
    [services['larder-0'].environment, Object.keys(services)],
    [podEnvironment, serviceNames],
  ]) {
    const { peers } = loadConfig({}, environment);
    expect(peers).toEqual(sharded);
    expect(names).toEqual(expect.arrayContaining(peers.map((url) => new URL(url).hostname)));
  }
});
