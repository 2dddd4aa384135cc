import { existsSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { scratchFolder } from '../../load/support/processes.js';
import { VERSION } from '../../src/support/version.js';
import { fileWith, larder } from '../support/cli.js';
import { rawSocket } from '../support/http.js';
import { builtLarder } from '../support/tools.js';

const K = '/caches/c/k';

function expectRefusal(args, message) {
  const { status, stderr } = larder(args);
  expect(stderr).toMatch(message);
  expect(stderr).toMatch(/^larder: .*\n$/);
  expect(status).toBe(1);
}

it('prints its help and its version', () => {
  expect(larder(['--help'])).toMatchObject({ status: 0, stdout: expect.stringContaining('larder simulate TRACE') });
  expect(larder(['--version']).stdout).toBe(`${VERSION}\n`);
});

it('checks a file, and masks its secrets', () => {
  const caches = { a: { ttl: '5m', origin: 'http://127.0.0.1:1/{key}?apiKey=hidden' } };
  const { stdout } = larder([
    'check',
    fileWith(JSON.stringify({ tokens: [{ token: 'hidden', access: 'read' }], caches })),
  ]);
  expect(JSON.parse(stdout)).toMatchObject({ port: 8080, caches: { a: { policy: 'priority-expiry', ttl: 300 } } });
  expect(stdout).not.toContain('hidden');
});

it.each([
  [['--prot', '1'], /Did you mean --port/],
  [['--port'], /needs a value/],
  [['--port', '99999'], /--port must be/],
  [['start'], /not a command/],
  [['check'], /Usage/],
  [['check', 'missing.yaml'], /Cannot read .*missing.yaml/],
  [['--config', fileWith('\nprot: 1')], /larder.yaml:2: .*port/],
  [['--config', fileWith('tls: { cert: none.pem, key: none.pem }')], /TLS files/],
  [['--data-dir', join(fileWith(''), 'data')], /Cannot write to dataDir/],
])('says plainly what is wrong (%#)', expectRefusal);

it('refuses a port or a dataDir that is in use, and loses no snapshot by it', async () => {
  const [used, other] = [scratchFolder(), scratchFolder()];
  await (await builtLarder({ dataDir: other })).process.stop();
  const server = await builtLarder({ dataDir: used });
  expectRefusal(['--port', '0', '--data-dir', used], /in use by another server/);
  expectRefusal(['--port', `${server.port}`, '--data-dir', other], /already in use/);
  expect(readdirSync(other)).toEqual(['snapshot.larder']);
  await server.process.stop();
});

it.each(['SIGTERM', 'SIGINT'])('on %s finishes a request, leaves idle clients, and comes back warm', async (signal) => {
  const settings = { dataDir: scratchFolder(), shutdownTimeout: 600 };
  const first = await builtLarder(settings);
  const [idle, busy] = [await rawSocket(first.port), await rawSocket(first.port)];
  idle.start(`GET ${K}`);
  await idle.read(/not_found/);
  busy.start(`PUT ${K}`, 'Content-Length: 4', 'Expect: 100-continue');
  await busy.read(/100 Continue/);
  const stopped = first.process.stop(signal);
  await idle.closed;
  busy.socket.write('warm');
  await busy.read(/201 Created/);
  expect(await stopped).toBe(0);
  const second = await builtLarder(settings);
  expect((await second.get(K)).text).toBe('warm');
  await second.process.stop();
});

it('brings back no value after kill -9, but the caches made over the API', async () => {
  const settings = { dataDir: scratchFolder() };
  const first = await builtLarder(settings);
  await first.put(K, 'old');
  await first.process.stop();
  const second = await builtLarder(settings);
  expect((await second.delete(K)).headers['larder-removed']).toBe('true');
  await second.put('/caches/made', { policy: 'cuckoo', maxEntries: 10 });
  await second.process.stop('SIGKILL');
  const third = await builtLarder(settings);
  expect((await third.get(K)).status).toBe(404);
  expect((await third.json('/caches/made')).policy).toBe('cuckoo');
  await third.process.stop();
});

it.runIf(existsSync('/dev/full'))('reports a full disk, and leaves no part of a snapshot', async () => {
  const dataDir = scratchFolder();
  const server = await builtLarder({ dataDir });
  await server.put(K, 'v');
  symlinkSync('/dev/full', join(dataDir, 'snapshot.larder.tmp'));
  expect(await server.process.stop()).toBe(1);
  expect(server.process.output).toMatch(/larder: Cannot write .*no space left/);
  expect(readdirSync(dataDir)).toEqual([]);
});
