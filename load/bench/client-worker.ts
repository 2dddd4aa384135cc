import KeyvRedis from '@keyv/redis';
import { Redis } from 'ioredis';
import Keyv from 'keyv';
import { createClient } from 'redis';
import type * as client from '../../src/client/index.js';
import { keyOf } from '../support/requests.js';

// This script prints the calls a second that one client makes, and its processor time for each.

// This is the built client, as users run it.
const { KeyvLarder, LarderClient }: typeof client = await import(
  `${new URL('../../dist/client/index.js', import.meta.url)}`
);

const KEYS = Array.from({ length: 10_000 }, (_, i) => keyOf(i));
const VALUE = 'v'.repeat(100);
const WARM_UP_SECONDS = 1.5;
const [name, ports, work, callers, seconds] = process.argv.slice(2);
const larder = { url: ports.split(',').map((port) => `http://127.0.0.1:${port}`), cache: name };
const redisUrl = `redis://127.0.0.1:${ports}`;

interface Subject {
  get(key: string): Promise<unknown>;
  set(key: string, value: string): Promise<unknown>;
}

const SUBJECTS: Record<string, () => Subject | Promise<Subject>> = {
  LarderClient: () => new LarderClient(larder),
  ioredis: () => new Redis(redisUrl),
  'node-redis': () => createClient({ url: redisUrl }).connect(),
  KeyvLarder: () => new Keyv(new KeyvLarder(larder)),
  '@keyv/redis': () => new Keyv(new KeyvRedis(redisUrl)),
};

const subject = await SUBJECTS[name]();
await subject.set(KEYS[0], VALUE);
await Promise.all(KEYS.map((key) => subject.set(key, VALUE)));

async function callsIn(duration: number): Promise<number> {
  let calls = 0;
  let running = true;
  setTimeout(() => (running = false), duration * 1000);
  const call = async () => {
    while (running) {
      const key = KEYS[(calls++ * 7919) % KEYS.length];
      const result = await (work === 'get' ? subject.get(key) : subject.set(key, VALUE));
      const value = (result as { value?: Buffer } | undefined)?.value ?? (result as string);
      if (work === 'get' ? value?.length !== VALUE.length : !result) throw new Error(`${name} failed on ${key}.`);
    }
  };
  await Promise.all(Array.from({ length: Number(callers) }, call));
  return calls;
}

await callsIn(WARM_UP_SECONDS);
const before = process.cpuUsage();
const calls = await callsIn(Number(seconds));
const { user, system } = process.cpuUsage(before);
console.log(JSON.stringify({ perSecond: calls / Number(seconds), microseconds: (user + system) / calls }));
process.exit();
