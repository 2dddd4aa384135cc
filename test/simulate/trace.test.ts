import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { readTrace } from '../../src/simulate/trace.js';
import { fileWith, SPELLINGS } from '../support/cli.js';

const KEYS = ['/a', '/café', '/a', '/b,c', '/café', '/007', '/7'];
const NUMBERS = [0, 1, 0, 2, 1, 3, 4];
const linesOf = (line, ...first) => `${[...first, ...KEYS.map(line)].join('\n')}\n`;
const logged = (request) => `127.0.0.1 - - [10/Oct/2026:13:55:36 +0000] "${request} HTTP/1.1" 200 5`;
const read = async (contents, options, name = 'trace') => [
  ...(await readTrace(fileWith(contents, name), options)).requests,
];

describe.each([
  ['a key a line', linesOf((key) => key), {}],
  ['CSV by name', linesOf((key, i) => `${i},"${key}"`, 'time,Cache Key'), { column: 'cache_key' }],
  ['CSV by number, with semicolons', linesOf((key, i) => `${i};${key};x`), { column: '2' }],
  ['TSV with a header', linesOf((key) => `\t${key}`, 'time\tkey'), { column: '2', header: true }],
  ['a common log', linesOf((key) => logged(`GET ${key}`), logged('POST /a')), {}],
  ['a combined log', linesOf((key) => `${logged(`GET ${key}`)} "-" "Agent (a, b)"`), {}],
])('%s', (_, text, options) => {
  it.each(
    Object.entries({
      'nothing odd': (clean) => clean,
      ...SPELLINGS,
      gzip: gzipSync,
      'Latin-1': (clean) => Buffer.from(clean, 'latin1'),
      'blank lines': (clean) => clean.replaceAll('\n', '\n\n'),
    }),
  )('is read with %s', async (_name, spell) => expect(await read(spell(text), options)).toEqual(NUMBERS));
});

it('says what is wrong with a file', async () => {
  await expect(read('time,key\n1,a\n2,b\n')).rejects.toThrow(/--column/);
  await expect(read('time,key\n1,a\n', { column: 'url' })).rejects.toThrow(/no column named "url".*"time", "key"/);
  await expect(read(gzipSync('a\n'.repeat(1000)).subarray(0, 20))).rejects.toThrow(/Cannot read/);
});
