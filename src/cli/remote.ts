import { fstatSync } from 'node:fs';
import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { Description } from '../caches/description.js';
import type { KeyPage } from '../caches/listing.js';
import type { TopKey } from '../caches/top.js';
import { errorCode, messageOf } from '../support/problem.js';
import { UserError } from '../support/text.js';
import { refusalIn, ServerConnection } from './connection.js';
import { jsonText, keyText, print, progressMeter, tableText } from './terminal.js';

// These commands talk to a running server. Each resolves to false for a miss.

export type Flags = Record<string, string | undefined>;
type RemoteCommand = (server: ServerConnection, flags: Flags, words: string[]) => Promise<unknown>;

const PAGE = 1000;
const entryPath = ([ns, key]: string[]) => `/caches/${encodeURIComponent(ns)}/${encodeURIComponent(key)}`;
const isOn = (flag?: string) => flag !== undefined && flag !== 'false';

async function isFound(response: IncomingMessage): Promise<boolean> {
  if ((response.statusCode as number) < 300) return true;
  const { isMiss, error } = await refusalIn(response);
  if (isMiss) return false;
  throw error;
}

const COMMANDS: Record<string, RemoteCommand> = {
  async get(server, { peek }, words) {
    const response = await server.send('GET', entryPath(words), { peek });
    if (!(await isFound(response))) return false;
    // Progress would be drawn over a value that goes to the same terminal.
    const meters = process.stdout.isTTY ? [] : [progressMeter(Number(response.headers['content-length']))];
    // Standard output may be a socket that later commands share, so it is left open.
    await pipeline([response, ...meters, process.stdout], { end: false }).catch((error) => {
      if (errorCode(error) !== 'EPIPE') throw new UserError(`The value was cut short: ${messageOf(error)}`);
    });
    return true;
  },

  async put(server, { ttl, expiry, priority, tags, admit, json, 'content-type': type }, words) {
    const given = words[2] === undefined ? undefined : Buffer.from(words[2]);
    const input = given === undefined ? fstatSync(0) : undefined;
    const meter = progressMeter(input?.isFile() ? input.size : undefined);
    const body = () =>
      given === undefined
        ? process.stdin.on('error', (error) => meter.destroy(error)).pipe(meter)
        : Readable.from([given]);
    const headers = {
      'content-type': type ?? 'application/octet-stream',
      ...(given && { 'content-length': given.length }),
    };
    const response = await server.send('PUT', entryPath(words), { ttl, expiry, priority, tags, admit }, headers, body);
    if (given === undefined) process.stdin.destroy();
    if ((response.statusCode as number) >= 300) throw (await refusalIn(response)).error;
    const { etag, 'larder-not-stored': reason } = response.resume().headers;
    if (isOn(json)) await print(jsonText({ stored: reason === undefined, etag, reason }));
    else if (reason !== undefined)
      console.error(`larder: The value was not stored. The reason is ${keyText(`${reason}`)}.`);
    return reason === undefined;
  },

  async delete(server, { json }, words) {
    const response = await server.send('DELETE', entryPath(words));
    const removed = (await isFound(response)) && response.resume().headers['larder-removed'] === 'true';
    if (isOn(json)) await print(jsonText({ removed }));
    return removed;
  },

  async keys(server, { prefix, tag, limit, json }, [ns]) {
    let left = Number(limit ?? Infinity);
    if (!(left >= 1)) throw new UserError('--limit must be a whole number from 1 up.');
    for (let cursor: string | null = ''; cursor !== null && left > 0 && !process.stdout.destroyed; ) {
      const page: KeyPage = await server.json('GET', '/keys', {
        ns,
        prefix,
        tag,
        cursor,
        limit: `${Math.min(PAGE, left)}`,
      });
      const lines = page.keys.map((info) => (isOn(json) ? jsonText(info) : keyText(info.key)));
      if (lines.length > 0 && (await print(lines.join('\n')))) return;
      left -= lines.length;
      cursor = page.cursor;
    }
  },

  async invalidate(server, { prefix, tag, all, json }, [ns]) {
    if ([prefix, tag, all].filter((flag) => flag !== undefined).length !== 1)
      throw new UserError('Give exactly one of --prefix, --tag and --all.');
    const answer = await server.json<{ removed: number }>('POST', '/invalidate', {
      ns,
      prefix,
      tag: tag?.split(','),
      all,
    });
    await print(isOn(json) ? jsonText(answer) : `Removed ${Number(answer.removed)}.`);
  },

  async caches(server, { json }) {
    const answer = await server.json<{ caches: Description[] }>('GET', '/caches');
    const rows = answer.caches.map(({ name, policy, entries, bytes, hitRatio }) =>
      [name, policy, entries, bytes, `${(hitRatio * 100).toFixed(1)}%`].map((cell) => keyText(`${cell}`)),
    );
    await print(isOn(json) ? jsonText(answer) : tableText([['NAME', 'POLICY', 'ENTRIES', 'BYTES', 'HITS'], ...rows]));
  },

  async top(server, { by, limit, json }, [ns]) {
    const answer = await server.json<{ keys: TopKey[] }>('GET', '/top', { ns, by, limit });
    const rows = answer.keys.map(({ key, reads = '-', bytes = '-' }) =>
      [reads, bytes, key].map((cell) => keyText(`${cell}`)),
    );
    await print(isOn(json) ? jsonText(answer) : tableText([['READS', 'BYTES', 'KEY'], ...rows]));
  },
};

export async function runRemote(name: string, flags: Flags, words: string[]): Promise<void> {
  const { LARDER_URL, LARDER_TOKEN } = process.env;
  const server = new ServerConnection(flags.url ?? (LARDER_URL || 'http://127.0.0.1:8080'), LARDER_TOKEN?.trim());
  if ((await COMMANDS[name](server, flags, words)) === false) process.exitCode = 1;
}
