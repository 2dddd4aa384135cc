import { resolve } from 'node:path';
import { expect, it } from 'vitest';
import { Started } from '../../load/support/processes.js';
import { builtLarder, PROGRAMS, projectWith } from '../support/tools.js';

const DOCUMENT = resolve('openapi/openapi.json');
const NODE = `${PROGRAMS}/bin/node`;
const TYPESPEC = resolve('test/tools/typespec/node_modules');
const EMITTER = '@typespec/http-client-python';
const bin = (name) => resolve('test/tools/node_modules/.bin', name);
const typeChecked = [
  resolve('test/tools/node_modules/typescript/bin/tsc'),
  ...'--noEmit --strict --skipLibCheck --target es2022 --module esnext --moduleResolution bundler use.mts'.split(' '),
];
const tsx = [resolve('node_modules/.bin/tsx'), 'use.mts'];
const INPUT = `const path = { ns: 'c', key: 'k' };
  const bytes = new Blob([new Uint8Array([0, 255])]);
  const headers = { 'content-type': 'application/octet-stream' };
  declare const process: { argv: string[]; env: Record<string, string> };`;
const PRINT = 'console.log([...new Uint8Array(await read.data!.arrayBuffer())].join(), batch.data![0].status);';

const GENERATORS = {
  '@hey-api/openapi-ts': {
    files: {
      'use.mts': `import { getEntry, putEntry, batch as runBatch } from './client/index.js';
        ${INPUT}
        const baseUrl = process.env.URL;
        await putEntry({ baseUrl, path, query: { tags: ['a', 'b'] }, body: bytes, throwOnError: true });
        const read = await getEntry({ baseUrl, path });
        const batch = await runBatch({ baseUrl, query: { ns: 'c' }, body: [{ op: 'get', key: 'k' }] });
        ${PRINT}`,
    },
    steps: [[NODE, bin('openapi-ts'), '-i', DOCUMENT, '-o', 'client'], typeChecked, tsx],
  },
  'openapi-fetch': {
    files: {
      'use.mts': `import createClient from 'openapi-fetch';
        import type { paths } from './schema.js';
        ${INPUT}
        const client = createClient<paths>({ baseUrl: process.env.URL });
        await client.PUT('/caches/{ns}/{key}', { params: { path, query: { tags: ['a', 'b'] } }, headers, body: '', bodySerializer: () => bytes });
        const read = await client.GET('/caches/{ns}/{key}', { params: { path }, parseAs: 'blob' });
        const batch = await client.POST('/batch', { params: { query: { ns: 'c' } }, body: [{ op: 'get', key: 'k' }] });
        ${PRINT}`,
    },
    steps: [[bin('openapi-typescript'), DOCUMENT, '-o', 'schema.ts'], typeChecked, tsx],
  },
  "TypeSpec's Python emitter": {
    files: {
      'use.py': `import os
from larder import LarderClient
client = LarderClient(endpoint=os.environ["URL"])
client.put_entry("c", "k", bytes([0, 255]), tags=["a", "b"])
read = b"".join(client.get_entry("c", "k"))
batch = client.batch([{"op": "get", "key": "k"}], ns="c")
print(",".join(map(str, read)), batch[0].status)`,
    },
    steps: [
      ['mkdir', 'spec'],
      ['ln', '-s', TYPESPEC, 'spec/node_modules'],
      [NODE, `${TYPESPEC}/.bin/tsp-openapi3`, DOCUMENT, '--output-dir', 'spec'],
      // The emitter leaves out an operation whose body has several media types.
      ['sed', '-i', 's/ | "text.plain" | "..."//; s/bytes | string/bytes/', 'spec/main.tsp'],
      [NODE, `${TYPESPEC}/.bin/tsp`, 'compile', 'spec', '--emit', EMITTER, '--option', `${EMITTER}.flavor=azure`],
      [`${PROGRAMS}/python/bin/python`, 'use.py'],
    ],
    env: { PYTHONPATH: `${TYPESPEC}/${EMITTER}/generator:tsp-output/${EMITTER}` },
  },
};

it.each(Object.keys(GENERATORS))('stores bytes with two tags, reads them and runs a batch with %s', async (name) => {
  const api = await builtLarder();
  const { files, steps, env } = GENERATORS[name];
  const cwd = await projectWith(files, ['openapi-fetch', 'openapi-typescript-helpers']);
  let output = '';
  for (const step of steps)
    output = await new Started(step, { cwd, env: { URL: api.url, NO_COLOR: '1', ...env } }).result();
  expect(output.trim()).toBe('0,255 200');
  expect((await api.json('/keys?ns=c')).keys[0].tags).toEqual(['a', 'b']);
});
