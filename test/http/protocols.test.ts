import { describe, expect, it } from 'vitest';
import { MIB } from '../support/caches.js';
import { onDisk } from '../support/disk.js';
import { expectProblem } from '../support/http.js';

const tokens = ['read', 'write', 'admin'].map((access) => ({ token: access, access }));

describe.each([
  ['memory', true],
  ['disk', false],
])('in %s, with the fast path %s', (storage, lane) => {
  async function start(protocol) {
    const api = await onDisk({ storage, protocol, policy: 'cuckoo', maxBytes: MIB }, { lane, tokens });
    return { ...api, reader: api.as('read'), writer: api.as('write'), admin: api.as('admin') };
  }

  it('speaks to Turborepo', async () => {
    const { reader, writer, admin } = await start('turborepo');
    const base = '/caches/c/v8/artifacts';
    const notes = { 'x-artifact-duration': '12', 'x-artifact-tag': 'a+b/c=; sha=x', 'x-artifact-sha': 'f00' };
    expect((await reader.get(`${base}/status?slug=team`)).json()).toEqual({ status: 'enabled' });
    expect((await reader.post(`${base}/events`, [{}])).status).toBe(200);
    expect((await reader.get(`${base}/abc?teamId=1`)).status).toBe(404);
    expect(await reader.put(`${base}/abc`, 'v')).toMatchObject({
      status: 403,
      text: expect.stringContaining('{"error":{"code":"read_only"'),
    });
    for (const value of ['old', 'new'])
      expect((await writer.put(`/caches/c//v8/artifacts/abc?slug=team`, value, notes)).status).toBe(200);
    expect(await reader.get(`${base}/abc`)).toMatchObject({ text: 'new', headers: notes });
    expect((await reader.head(`${base}/abc`)).headers).toMatchObject(notes);
    expect((await reader.post(base, { hashes: ['abc', 'none'] })).json()).toMatchObject({
      abc: { taskDurationMs: 12, size: 3 },
      none: null,
    });
    expect((await reader.post(base, { hashes: 1 })).status).toBe(400);

    const item = {
      op: 'put',
      key: 'v8/artifacts/odd',
      value: '',
      contentType: 'a/b; tag=x%0d%0aSet-Cookie:y',
      admit: 'always',
    };
    await admin.post('/batch?ns=c', [item]);
    expect(Object.keys((await reader.get(`${base}/odd`)).headers).join()).not.toMatch(/cookie|artifact/);
  });

  it('speaks to Nx, whose first value no write token can change', async () => {
    const { reader, writer, admin, get } = await start('nx');
    const path = '/caches/c/v1/cache/123';
    const puts = [
      [reader, 'v'],
      [writer, 'v'.repeat(2 * MIB)],
      [writer, 'first'],
      [admin, 'second'],
    ];
    const statuses = [];
    for (const [caller, value] of puts) statuses.push((await caller.put(path, value)).status);
    expect(statuses).toEqual([403, 403, 200, 409]);
    expect(await get(path)).toMatchObject({ status: 401, headers: { 'content-type': 'text/plain' } });
    const key = 'v1/cache/123';
    const others = await Promise.all([
      writer.put('/caches/%63/%2Fv1%2Fcache%2F123?ttl=1', 'second'),
      writer.delete(path),
      writer.post('/batch?ns=c', [{ op: 'put', key, value: 'second' }]),
      writer.post('/invalidate?ns=c&all=true'),
    ]);
    expect(others.map(({ status }) => status)).toEqual([409, 403, 403, 403]);
    expect((await reader.get(path)).text).toBe('first');
    await admin.delete(path);
    expect((await reader.get(path)).status).toBe(404);
  });

  it('speaks WebDAV, and only with the setting', async () => {
    const { reader, writer, admin } = await start('webdav');
    const folder = await reader.send('PROPFIND', '/caches/c//a<&/', '<propfind xmlns="DAV:"><allprop/></propfind>', {
      'content-type': 'application/xml',
    });
    expect([folder.status, folder.text]).toEqual([
      207,
      expect.stringMatching(/href>\/caches\/c\/\/a%3c%26\/<.*collection/),
    ]);
    expect((await reader.send('PROPFIND', '/caches/c/')).status).toBe(207);
    const path = '/caches/c/a/b';
    const calls = [
      [reader, 'PROPFIND'],
      [reader, 'PUT'],
      [reader, 'MKCOL'],
      [writer, 'MKCOL'],
      [writer, 'PUT'],
      [writer, 'PUT'],
    ];
    const statuses = [];
    for (const [caller, method] of calls)
      statuses.push((await caller.send(method, path, method === 'PUT' ? 'value' : undefined)).status);
    expect(statuses).toEqual([404, 403, 403, 201, 201, 204]);
    expect((await reader.send('PROPFIND', path)).text).toContain('getcontentlength>5<');
    expect((await reader.get('/caches/c//a/b')).text).toBe('value');
    await admin.put('/caches/c', { protocol: null });
    expectProblem(await reader.send('PROPFIND', path), 405, 'method_not_allowed');
    expectProblem(await reader.get('/caches/c/v8/artifacts/status?slug=a'), 400, 'unknown_parameter');
  });
});
