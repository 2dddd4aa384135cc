import { expect, it } from 'vitest';
import { freePort, Started, scratchFile } from '../../load/support/processes.js';
import { LARDER } from '../../load/support/servers.js';
import { serve } from '../support/http.js';

async function shellAt(url, script) {
  const prelude = `larder() { '${process.execPath}' '${LARDER}' "$@"; }; `;
  const started = new Started(['sh', '-c', prelude + script], { env: { LARDER_URL: url, LARDER_TOKEN: 'secret' } });
  return [await started.exited, started.output];
}
const start = (settings) => serve({ tokens: [{ token: 'secret', access: 'write' }], caches: { c: {} }, ...settings });

it('streams values through pipes, and tells a miss from an error', async () => {
  const { url } = await start({ maxValueBytes: 4e6 });
  const file = scratchFile(Buffer.alloc(3e6, Buffer.from([0, 255, 10])), 'value');
  expect(await shellAt(url, `cat ${file} | larder put c ../é --ttl 5m && larder get c ../é | cmp - ${file}`)).toEqual([
    0,
    '',
  ]);
  expect(await shellAt(url, 'larder get c ../é | head -c 0; larder delete c ../é && larder get c ../é')).toEqual([
    1,
    '',
  ]);
  expect(await shellAt(url, `cat ${file} ${file} | larder put c k`)).toEqual([
    2,
    expect.stringMatching(/maxValueBytes/),
  ]);
  const dead = `http://127.0.0.1:${await freePort()}`;
  expect(await shellAt(dead, 'larder caches')).toEqual([2, expect.stringMatching(/No answer/)]);
  expect(await shellAt(`${dead},${url}`, 'larder caches')).toEqual([
    0,
    expect.stringMatching(/^c +priority-expiry +0/m),
  ]);
});

it('lists, ranks and invalidates keys, and prints none that could control a terminal', async () => {
  const api = await start();
  const key = '\x1b[2J\u009b\u202e\n';
  await api.as('secret').put(`/caches/c/${encodeURIComponent(key)}?tags=t`, 'value');
  const [status, output] = await shellAt(
    api.url,
    'larder keys c && larder keys c --json && larder top c --by bytes && larder invalidate c --tag t',
  );
  const lines = output.split('\n');
  expect([status, JSON.parse(lines[0]), JSON.parse(lines[1]).key, lines[4]]).toEqual([0, key, key, 'Removed 1.']);
  expect(output).toMatch(/^[ -~\n]+$/);
});

it('has a check that fails on a missing certificate and on a dataDir that cannot be made', async () => {
  for (const [text, cause] of [
    ['tls: { cert: none.pem, key: none.pem }', /none.pem/],
    ['dataDir: larder.yaml/data', /not a folder/],
  ])
    expect(await shellAt('', `unset LARDER_TOKEN; larder check ${scratchFile(text, 'larder.yaml')}`)).toEqual([
      1,
      expect.stringMatching(cause),
    ]);
});
