import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { scratchFolder } from '../../load/support/processes.js';
import { LarderClient, LarderConnectionError } from '../../src/client/index.js';
import { builtLarder, shell } from '../support/tools.js';

it('serves over TLS from certificate files', async () => {
  const cwd = scratchFolder();
  const request = 'openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=larder -addext subjectAltName=IP:127.0.0.1';
  await shell(`${request} -keyout key.pem -out cert.pem`, { cwd });
  const tls = { cert: join(cwd, 'cert.pem'), key: join(cwd, 'key.pem') };
  const server = await builtLarder({ tls });
  const url = `https://127.0.0.1:${server.port}`;
  const client = new LarderClient({ url, cache: 'c', ca: readFileSync(tls.cert) });
  for (const value of ['large'.repeat(1e6), 'small']) {
    await client.set('k', value);
    expect(`${(await client.get('k')).value}` === value).toBe(true);
  }
  expect(await shell(`curl -s --cacert cert.pem ${url}/caches/c/k`, { cwd })).toBe('small');
  await expect(new LarderClient({ url, cache: 'c' }).get('k')).rejects.toThrow(LarderConnectionError);
  expect(server.process.output).toContain(url);
  expect(await server.process.stop()).toBe(0);
});
