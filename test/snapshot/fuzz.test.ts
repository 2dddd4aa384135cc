import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { scratchFolder } from '../../load/support/processes.js';
import { DataDir } from '../../src/snapshot/data-dir.js';
import { withFile } from '../../src/snapshot/files.js';
import { Frame, FrameReader, FrameWriter } from '../../src/snapshot/frames.js';
import { checkInvariants, makeRegistry } from '../support/caches.js';

const FIXTURE = 'test/snapshot/version-1/snapshot.larder';
const folder = scratchFolder();
const path = join(folder, 'snapshot.larder');

async function restore() {
  const { registry } = makeRegistry();
  const messages = [];
  const note = (_, message) => messages.push(message);
  const dataDir = await DataDir.open(folder, registry, { info: note, warn: note, error: note });
  dataDir.restoreSnapshot();
  await dataDir.unlock();
  return { caches: registry.caches, setAside: /set aside/.test(messages.join()) };
}

it('notices any changed byte and any cut', async () => {
  const sound = readFileSync(FIXTURE);
  const nearAnEnd = fc.oneof(
    fc.nat(3000),
    fc.nat(3000).map((back) => sound.length - 1 - back),
  );
  const notices = async (at, flip) => {
    writeFileSync(path, flip === 0 ? sound.subarray(0, at) : Buffer.from(sound).fill(sound[at] ^ flip, at, at + 1));
    expect(await restore()).toEqual({ caches: [], setAside: true });
  };
  await fc.assert(fc.asyncProperty(nearAnEnd, fc.nat(255), notices), { numRuns: 300 });
});

it('starts empty or sound from nonsense under right checksums', async () => {
  const frames = withFile(FIXTURE, 'r', (file) => {
    const reader = new FrameReader(file);
    const read = [];
    while (read.at(-1)?.type !== Frame.End) {
      const { type, payload } = reader.next();
      read.push({ type, payload: Buffer.from(payload) });
    }
    return read;
  });
  const survives = async (which, at, byte) => {
    withFile(path, 'w', (file) => {
      const writer = new FrameWriter(file);
      for (const [i, { type, payload }] of frames.entries()) {
        const copy = Buffer.from(payload);
        if (i === which) copy[at % copy.length] = byte;
        writer.write(type, copy);
      }
    });
    const { caches, setAside } = await restore();
    expect(caches.length === 0).toBe(setAside);
    for (const cache of caches) checkInvariants(cache);
  };
  await fc.assert(fc.asyncProperty(fc.nat(frames.length - 2), fc.nat(1000), fc.nat(255), survives), { numRuns: 1000 });
});
