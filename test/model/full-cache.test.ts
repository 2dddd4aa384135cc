import { existsSync, readdirSync, readlinkSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { POLICY_NAMES } from '../../src/policies/catalog.js';
import { Random } from '../../src/support/random.js';
import { range } from '../support/caches.js';
import { onDisk } from '../support/disk.js';
import { injectFaults } from '../support/faults.js';
import { mockServer, until } from '../support/http.js';

// A cache that is always full takes every kind of request, while each system call and each reservation fails in turn.

const SEED = Number(process.env.SEED ?? 1);
const ROUNDS = Number(process.env.ROUNDS ?? 1);
const KEYS = 14;
const MAX_BYTES = 420_000;
const FAULTS = ['ENOSPC', 'EMFILE', 'EIO', 'memory'];

const pathOf = (key) => `/caches/c/${key}`;
const without = (state, keys) => new Map([...state].filter(([key]) => !keys.includes(key)));

function openFilesIn(folder) {
  const targetOf = (descriptor) => {
    try {
      return readlinkSync(`/proc/self/fd/${descriptor}`);
    } catch {
      return '';
    }
  };
  const descriptors = existsSync('/proc/self/fd') ? readdirSync('/proc/self/fd') : [];
  return descriptors.map(targetOf).filter((path) => path.startsWith(folder));
}

async function stateOf(api) {
  const items = range(KEYS).map((i) => ({ op: 'get', key: `k${i}`, peek: true }));
  const results = (await api.post('/batch?ns=c', items)).json();
  expect(results.filter(({ status }) => status !== 200 && status !== 404)).toEqual([]);
  const text = (value) => (value.length > 40 ? `${value.slice(0, 20)} × ${value.length}` : value);
  return new Map(
    results.flatMap(({ status, value, etag, ttl }, i) =>
      status === 200 ? [[`k${i}`, { value: text(value), etag, ttl }]] : [],
    ),
  );
}

/**
 * Each step returns its `status`, and the `values` that its keys must then have if it was acknowledged. `mustRefuse`
 * marks a request that is refused before any byte is staged, and `keys` are those that must outlive a refusal.
 */
function stepsFor({ api, random, origin, settings }) {
  let serial = 0;
  const someValue = () => {
    const length = [30, 20_000, 20_000, 70_000, 70_000][random.below(5)];
    const value = `v${serial++}-`.padEnd(length, 'x');
    return { value, shown: length > 40 ? `${value.slice(0, 20)} × ${length}` : value };
  };
  const put = async (key, query, headers) => {
    const { value, shown } = someValue();
    const { status } = await api.put(`${pathOf(key)}?${query}`, value, headers);
    return { status: status === 202 ? 'declined' : status, keys: [key], values: { [key]: shown }, stages: true };
  };
  const reload = (changes) => api.services.registry.reload({ c: { ...settings, ...changes } }, {});
  return {
    put: (key) => put(key, `admit=always&tags=t${random.below(2)}`),
    'put that may be declined': (key) => put(key, 'ttl=500'),
    async 'put with the right ETag'(key, before) {
      const result = await put(key, 'admit=always', { 'if-match': before.get(key)?.etag ?? '"none"' });
      expect(result.status === 412).toBe(!before.has(key));
      return { ...result, mustRefuse: !before.has(key) };
    },
    'put with a wrong ETag': async (key) => ({ ...(await put(key, '', { 'if-match': '"old"' })), mustRefuse: true }),
    'put with a lapsed lease': async (key) => ({ ...(await put(key, 'lease=old')), mustRefuse: true }),
    async 'put that is too large'(key) {
      return { status: (await api.put(pathOf(key), 'x'.repeat(MAX_BYTES))).status, mustRefuse: true };
    },
    async 'aborted upload'(key) {
      const raw = await api.raw();
      raw.start(`PUT ${pathOf(key)}?admit=always`, 'Content-Length: 300000', 'Expect: 100-continue');
      await raw.read(/HTTP/);
      raw.socket.end('x'.repeat(280_000));
      await raw.closed;
      return { status: 499, keys: [key], stages: true };
    },
    async increment(key, before) {
      const stored = before.get(key)?.value ?? '0';
      const { status } = await api.post(`${pathOf(key)}?increment=2`);
      const values = { [key]: `${Number(stored) + 2}` };
      return { status, keys: [key], values, stages: true, mustRefuse: !/^\d+$/.test(stored) };
    },
    async touch(key, before) {
      const ttl = 100 + random.below(900);
      const { status } = await api.send('PATCH', `${pathOf(key)}?ttl=${ttl}`);
      if (status === 204) expect((await api.json(`/keys?ns=c&key=${key}`)).keys[0].ttl).toBe(ttl);
      return { status, values: { [key]: before.get(key)?.value } };
    },
    delete: async (key) => ({ status: (await api.delete(pathOf(key))).status, values: { [key]: undefined } }),
    async get(key, before) {
      const { status, headers } = await api.get(pathOf(key)).catch(() => ({ status: 599 }));
      if (status === 200) expect(headers.etag).toBe(before.get(key).etag);
      return { status, reads: true };
    },
    async batch(key, before) {
      const other = `k${(Number(key.slice(1)) + 1) % KEYS}`;
      const { value, shown } = someValue();
      const answer = await api.post('/batch?ns=c', [
        { op: 'put', key: other, value: 'x'.repeat(90_000), ifMatch: '"old"' },
        { op: 'put', key, value, admit: 'always' },
        { op: 'get', key, peek: true },
      ]);
      const [refused, written, read] = answer.status === 200 ? answer.json() : [{ status: 412 }, answer];
      expect(refused.status).toBe(412);
      if (read?.status === 200) expect(read.etag).toBe(written.etag ?? before.get(key).etag);
      return { status: written.status, keys: [key], values: { [key]: shown }, stages: true, reads: true };
    },
    async pop(_key, before) {
      const answer = await api.post('/pop?ns=c&count=2');
      const popped = answer.status === 200 ? answer.json().entries : [];
      for (const { key, value } of popped) expect(before.get(key).value.slice(0, 20)).toBe(value.slice(0, 20));
      const values = Object.fromEntries(popped.map(({ key }) => [key, undefined]));
      return { status: answer.status, values, reads: true, evictsNothing: true };
    },
    async invalidate() {
      const tag = `t${random.below(2)}`;
      const { keys } = await api.json(`/keys?ns=c&tag=${tag}`);
      const { status } = await api.post(`/invalidate?ns=c&tag=${tag}`);
      return { status, values: Object.fromEntries(keys.map(({ key }) => [key, undefined])), evictsNothing: true };
    },
    async 'load from an origin that may fail'(key, before) {
      const { value, shown } = someValue();
      const kind = random.below(3);
      origin.answer = (response) => {
        if (kind === 0) response.writeHead(500).end();
        else if (kind === 1)
          response.writeHead(200, { 'content-length': 99_999 }).write('part', () => response.destroy());
        else response.end(value);
      };
      // A new URL each time starts a new backoff.
      await reload({ origin: `${origin.url}/${serial}/{key}` });
      const get = () => api.get(pathOf(key)).catch(() => ({ status: 599 }));
      const first = await get();
      // With no descriptor or buffer to read the loaded value's file, the server asks the caller to try again, as for any read.
      const isRepeated =
        settings.storage === 'disk' &&
        kind === 2 &&
        !before.has(key) &&
        first.status === 503 &&
        first.json().code === 'busy';
      const { status, headers = {}, text } = isRepeated ? await get() : first;
      await reload({});
      const isLoaded = headers['cache-status']?.includes('fwd') && status === 200;
      if (isLoaded) expect([kind, text === value]).toEqual([2, true]);
      if (!before.has(key) && kind === 2) expect(status, text?.slice(0, 200)).toBe(200);
      const isStored = (isRepeated ? /stored|hit/ : /stored/).test(headers['cache-status'] ?? '');
      const values = isStored ? { [key]: shown } : {};
      return { status, values, stages: true, reads: true };
    },
    async 'reload that changes the policy beside a write'(key) {
      const others = POLICY_NAMES[random.below(POLICY_NAMES.length)];
      const [result] = await Promise.all([put(key, 'admit=always'), reload({ policy: others })]);
      await reload({});
      return result;
    },
    async drop() {
      const { status } = await api.delete('/caches/c');
      await reload({});
      return { status, values: Object.fromEntries(range(KEYS).map((i) => [`k${i}`, undefined])) };
    },
  };
}

function checkStep(result, before, after, fired) {
  const { status, values = {}, keys = [], stages, mustRefuse, reads, evictsNothing, shrinks } = result;
  const isAcknowledged = status < 400;
  expect(status).not.toBe(500);
  if (mustRefuse) expect([status >= 400, after]).toEqual([true, before]);
  // A file that cannot be read costs its own entry, and no other.
  const mayLose = reads && fired !== undefined ? 1 : 0;
  const changed = isAcknowledged ? Object.keys(values) : [];
  for (const key of changed) if (after.has(key) || !mayLose) expect(after.get(key)?.value).toBe(values[key]);
  for (const [key, entry] of without(after, changed)) expect(entry).toEqual(before.get(key));
  const gone = [...without(before, changed).keys()].filter((key) => !after.has(key));
  // Bytes that have arrived may evict others even if their write then fails, but never the entry that they replace.
  if (status >= 400 && stages && !mayLose) expect(gone.filter((key) => keys.includes(key))).toEqual([]);
  if (evictsNothing || (status >= 400 && !stages))
    expect(gone.length).toBeLessThanOrEqual(shrinks ? 2 * mayLose : mayLose);
}

async function checkNothingLeaked(api, state) {
  const { registry } = api.services;
  const { disk } = registry.find('c');
  const held = async () => {
    await registry.idle();
    return [
      api.inflight.bytes,
      disk?.space.inUse ?? 0,
      disk?.space.leaving ?? 0,
      openFilesIn(api.dataDir).filter((path) => path !== api.dataDir),
    ];
  };
  await until(held).toEqual([0, 0, 0, []]);
  const files = () =>
    existsSync(api.folder)
      ? readdirSync(api.folder).filter((name) => name !== 'index' && name !== 'removed').length
      : 0;
  await until(() => registry.idle().then(files)).toBe(disk === undefined ? 0 : state.size);
}

describe.each(['memory', 'disk'])('a full cache in %s', (storage) => {
  it.each(POLICY_NAMES)(
    'under %s loses nothing to a refused request, and leaks nothing',
    { timeout: 60_000 * ROUNDS },
    async (policy) => {
      const settings = { storage, policy, maxBytes: MAX_BYTES, maxEntries: 10, seed: SEED };
      const api = await onDisk(settings, { logLevel: 'silent' });
      const origin = await mockServer((_, response) => origin.answer(response));
      const random = new Random(SEED * 10 + POLICY_NAMES.indexOf(policy));
      const fault = injectFaults();
      const steps = stepsFor({ api, random, origin, settings });
      let state = new Map();
      let fired = 0;

      const take = async (name, code, skip) => {
        // Every step starts on a cache that the last write had to evict from.
        for (let evictions = api.services.registry.find('c').counters.evictions; state.size < 9; ) {
          await steps.put(`k${random.below(KEYS)}`);
          if (api.services.registry.find('c').counters.evictions > evictions) break;
        }
        const before = await stateOf(api);
        fault.arm(code, skip);
        const result = await steps[name](`k${random.below(KEYS)}`, before).finally(fault.disarm);
        await until(() => api.services.registry.find('c').disk?.space.inUse ?? 0).toBe(0);
        state = await stateOf(api);
        try {
          // Under common-cache, the read that finds a file unreadable may already have pushed another entry out.
          checkStep(
            { ...result, shrinks: policy === 'common-cache', stages: result.stages && storage === 'disk' },
            before,
            state,
            fault.fired,
          );
          await checkNothingLeaked(api, state);
        } catch (error) {
          error.message = `${name}, answered ${result.status} with ${code} at ${fault.fired}: ${error.message}`;
          throw error;
        }
        return fault.fired !== undefined;
      };

      for (const round of range(ROUNDS)) {
        for (const [i, name] of Object.keys(steps).entries()) {
          const code =
            storage === 'memory' ? 'memory' : FAULTS[(i + round + POLICY_NAMES.indexOf(policy)) % FAULTS.length];
          for (let skip = 0; skip < 8 && (await take(name, code, skip)); skip++) fired++;
        }
        if (storage === 'disk') {
          await take('put');
          const after = await api.crash();
          expect(await stateOf(after)).toEqual(state);
          await after.app.close();
        }
      }
      expect(fired).toBeGreaterThan(0);
    },
  );
});
