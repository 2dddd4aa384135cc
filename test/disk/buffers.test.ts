import { get } from 'node:http';
import { crc32 } from 'node:zlib';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { checksumOf } from '../../src/disk/checksum.js';
import { freeBuffers } from '../../src/support/buffer-pool.js';
import { sharedBlocks } from '../../src/support/shared-memory.js';
import { bytesFor, onDisk } from '../support/disk.js';
import { injectFaults } from '../support/faults.js';
import { until } from '../support/http.js';

const MIB = 2 ** 20;

it("gives zlib's checksum at every length, offset and seed", () => {
  const bytes = bytesFor(1, 70_000);
  const sizes = [fc.nat(100), fc.nat(69_000), fc.integer({ min: 0, max: 2 ** 32 - 1 })];
  fc.assert(
    fc.property(...sizes, (start, length, seed) => {
      const part = bytes.subarray(start, start + length);
      expect(checksumOf(part, seed)).toBe(crc32(part, seed));
    }),
    { seed: 1 },
  );
});

it('frees a whole buffer, and leaves one that shares its memory', () => {
  const [whole, larger] = [Buffer.alloc(MIB), Buffer.alloc(MIB)];
  freeBuffers([whole, larger.subarray(1)]);
  expect([whole.length, larger.length]).toEqual([0, MIB]);
});

it.each([0, 1, 2, 3, 4])('stores a long upload whole when system call %i finds the disk full', async (skip) => {
  const api = await onDisk();
  const value = bytesFor(2, 2 * MIB);
  await api.put('/caches/c/victim', bytesFor(1, 3 * MIB));
  await api.cache.disk.idle();
  const fault = injectFaults().arm('ENOSPC', skip);
  expect((await api.put('/caches/c/k', value)).status).toBe(201);
  expect([fault.fired !== undefined, (await api.get('/caches/c/k')).bytes.equals(value)]).toEqual([true, true]);
});

it('gives each reader its own bytes when there are more readers than blocks, and takes every block back', async () => {
  const api = await onDisk({}, { maxInflightBytes: '64MiB' });
  const values = [bytesFor(1, 12 * MIB), bytesFor(2, MIB), bytesFor(3, MIB)];
  for (const [i, value] of values.entries()) await api.put(`/caches/c/${i}`, value);
  const stall = () => new Promise((resolve) => get(`${api.url}/caches/c/0`, { agent: false }, resolve));
  const stalled = await Promise.all(Array.from({ length: 62 }, stall));
  expect(sharedBlocks.lent).toBe(62);
  const read = async (_, i) => (await api.get(`/caches/c/${1 + (i % 2)}`)).bytes.equals(values[1 + (i % 2)]);
  expect(await Promise.all(Array.from({ length: 20 }, read))).not.toContain(false);
  for (const response of stalled) response.destroy();
  await until(() => sharedBlocks.lent).toBe(0);
});
