import { dirname, join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { defaultMaxMemory } from '../../src/caches/limits.js';
import { loadConfig } from '../../src/config/load.js';
import { MIB } from '../support/caches.js';
import { fileWith, SPELLINGS } from '../support/cli.js';

const load = (contents, environment = {}, flags = {}) =>
  loadConfig({ config: fileWith(contents), ...flags }, environment);
const variable = (name) => `\${${name}}`;

const CLEAN = `port: 9000
maxMemory: 256MiB
tokens:
  - { name: café, token: "0123", access: write, caches: [a] }
caches:
  a: { policy: priority-expiry, maxEntries: 1000, ttl: 30m }
  b: { policy: cuckoo }
`;

describe('a file gives the same result', () => {
  it('when clean', () => {
    expect(load(CLEAN)).toMatchObject({
      port: 9000,
      maxMemory: 256 * MIB,
      tokens: [{ name: 'café', token: '0123', access: 'write', caches: ['a'] }],
      caches: { a: { policy: 'priority-expiry', maxEntries: 1000, ttl: 1800 }, b: { policy: 'cuckoo' } },
    });
  });

  it.each(
    Object.entries({
      ...SPELLINGS,
      'quoted numbers': (text) => text.replace('9000', '"9000"').replace('1000', "'1000'"),
      'a bare numeric token': (text) => text.replace('"0123"', '0123'),
      'other cases': (text) => text.replace('policy: cuckoo', 'Policy: Cuckoo').replace('maxMemory', 'max_memory'),
      underscores: (text) => text.replace('priority-expiry', 'priority_expiry').replace('1000', '1_000'),
      'other units': (text) => text.replace('256MiB', '0.25 Gi').replace('30m', '0.5 hours'),
      JSON: (text) => {
        const { port, maxMemory, tokens, caches } = load(text);
        return JSON.stringify({ port, maxMemory, tokens, caches }, null, '\t');
      },
    }),
  )('with %s', (_, spell) => expect(load(spell(CLEAN))).toEqual(load(CLEAN)));
});

it.each([
  ['maxMemroy: 1GB', /:2: maxMemroy is not a setting here. Did you mean maxMemory/],
  ['ttl: 5m', /:2: .*move it under defaults/],
  ['caches:\n  a:\n    port: 1', /:4: caches.a.port .*top level/],
  ['caches:\n  a:\n    policy: lru', /:4: .*must be one of common-cache/],
  ['caches:\n  a:\n    policy: heaped\n    base: 3', /:5: .*setting of common-cache/],
  ['caches:\n  a: { ttl: 5M }', /:3: .*ambiguous/],
  ['maxMemory: 512M', /:2: .*512MB or 512MiB/],
  ['defaults: { maxEntries: 10.000 }', /:2: .*ambiguous/],
  ['port: 1\nPort: 2', /:3: .*second time/],
  ['// A note\n{"port": 1}', /:2: .*comment starts with #/],
  ['port:\u00a01\nhost: a', /:2: .*no-break space/],
  ['port: 1\nport: 2', /:3: not valid YAML/],
  ['caches:\n  a b: {}', /:3: .*cache name/],
  ['caches:\n  a: { policy: cuckoo, maxEntries: 100000000 }', /:3: .*maxMemory/],
  ['caches:\n  a: { origin: "http://{key}/x" }', /:3: .*origin/],
  ['tokens:\n  - { token: x, access: read, caches: }', /:3: .*is empty/],
  [`tokens:\n  - { token: "${variable('UNSET')}", access: read }`, /:3: .*UNSET is not set/],
  ['proxy: http://a:1', /:2: proxy needs peers/],
  [`a: ${'['.repeat(50)}${']'.repeat(50)}`, /:2: .*nest/],
])('names the file, the line and the cause in %j', (text, message) => {
  expect(() => load(`# Larder\n${text}\n`)).toThrow(new RegExp(`larder.yaml${message.source}`));
});

it('refuses a value in a legacy encoding, but not a comment', () => {
  expect(load(Buffer.from('# café\nport: 1', 'latin1')).port).toBe(1);
  expect(() => load(Buffer.from('dataDir: café', 'latin1'))).toThrow(/:1: .*UTF-8/);
});

it('keeps secrets out of its messages', () => {
  for (const text of [
    'tokens: [{ token: "top secret", access: read }]',
    'tokens: [{ token: "secret, access: read }]',
  ]) {
    expect(() => load(text)).toThrow(/^(?!.*secret).*:1:/s);
  }
});

it('lets flags beat variables, and variables the file', () => {
  const port = (environment, flags) => load('port: 1', environment, flags).port;
  expect(port({})).toBe(1);
  expect(port({ PORT: '2' })).toBe(2);
  expect(port({ PORT: '2', LARDER_PORT: '3' })).toBe(3);
  expect(port({ PORT: '2', LARDER_PORT: '3' }, { port: '4' })).toBe(4);
  expect(port({ LARDER_PORT: 'tcp://10.0.0.1:8080' })).toBe(1);
  expect(() => port({ LARDER_MAX_MEMORY: 'lots' })).toThrow(/^LARDER_MAX_MEMORY must be a size/);
  const warnings = [];
  loadConfig({}, { LARDER_MAX_MEM: '1', LARDER_SERVICE_HOST: 'x' }, (warning) => warnings.push(warning));
  expect(warnings).toEqual([expect.stringMatching(/MAX_MEMORY/)]);
});

it('fills in variables, and reads paths from the folder of the file', () => {
  const config = fileWith(`dataDir: ./${variable('NAME')}`);
  expect(loadConfig({ config }, { NAME: 'a: b' }).dataDir).toBe(join(dirname(config), 'a: b'));
});

it("takes at most half of a container's memory by default", () => {
  expect([defaultMaxMemory(256 * MIB), defaultMaxMemory(8192 * MIB)]).toEqual([Math.floor(84.8 * MIB), 512 * MIB]);
});
