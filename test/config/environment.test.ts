import { expect, it } from 'vitest';
import { scratchFile } from '../../load/support/processes.js';
import { loadConfig } from '../../src/config/load.js';

const accessIn = (...input) => loadConfig(...input).tokens.map(({ token, access }) => `${token} ${access}`);

it('takes tokens from variables, and from the files that they name in any usual encoding', () => {
  for (const bytes of ['r\n', '\ufeffr\r\n', Buffer.from('\ufeffr\r\n', 'utf16le')])
    expect(accessIn({}, { LARDER_ADMIN_TOKEN: 'a', LARDER_READ_TOKEN_FILE: scratchFile(bytes, 'token') })).toEqual([
      'r read',
      'a admin',
    ]);
});

it('leaves a variable that the file uses with the meaning that it has there', () => {
  const config = scratchFile(`tokens: [{ token: "$\{LARDER_ADMIN_TOKEN}", access: read }]`, 'larder.yaml');
  expect(accessIn({ config }, { LARDER_ADMIN_TOKEN: 'a' })).toEqual(['a read']);
});

it.each([
  { LARDER_TOKENS: 's' },
  { LARDER_TOKEN: 's' },
  { LARDER_ADMIN_TOKN: 's' },
  { LADER_ADMIN_TOKEN: 's' },
  { larder_admin_token: 's' },
  { LARDER_ADMIN_TOKEN: '' },
  { LARDER_ADMIN_TOKEN_FILE: '/no/such/file' },
])('does not start an open server with %j', (environment) => {
  expect(() => loadConfig({}, environment)).toThrow(Object.keys(environment)[0]);
});
