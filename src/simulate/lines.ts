import { createReadStream } from 'node:fs';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { detectEncoding, SAVE_AS_UTF8, UserError } from '../support/text.js';

const HEAD_BYTES = 6;
const MAX_LINE_LENGTH = 2 ** 20;
const OTHER_ARCHIVES: Record<string, string> = {
  '504b0304': 'zip',
  fd377a58: 'xz',
  '28b52ffd': 'zstd',
  '425a6839': 'bzip2',
};

/** Returns the first bytes of a stream, and the whole stream again. */
async function peek(source: AsyncIterable<Buffer>): Promise<{ head: Buffer; all: AsyncIterable<Buffer> }> {
  const iterator = source[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < HEAD_BYTES) {
    const { value, done } = await iterator.next();
    if (done) break;
    head = Buffer.concat([head, value]);
  }
  async function* all() {
    yield head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return { head, all: all() };
}

/**
 * Streams the lines of a file, plain or gzipped, some at a time. Lines hold one character for each byte of UTF-8,
 * so that keys in a legacy code page stay distinct without a guess at which it is.
 */
export async function* readLines(path: string): AsyncGenerator<string[]> {
  let { head, all } = await peek(path === '-' ? process.stdin : createReadStream(path));
  if (head[0] === 0x1f && head[1] === 0x8b)
    ({ head, all } = await peek(pipeline(Readable.from(all), createGunzip(), () => {})));
  const archive = OTHER_ARCHIVES[head.toString('hex', 0, 4)];
  if (archive !== undefined)
    throw new UserError(`${path} is a ${archive} file. Unpack it first; plain and gzipped files are read.`);
  const encoding = detectEncoding(head);
  if (encoding === 'utf-32') throw new UserError(`${path} is UTF-32, or not text. ${SAVE_AS_UTF8}`);
  const decoder = encoding === 'utf-8' ? undefined : new TextDecoder(encoding);

  let rest = '';
  for await (const chunk of all) {
    const bytes = decoder === undefined ? chunk : Buffer.from(decoder.decode(chunk, { stream: true }));
    const text = rest + bytes.toString('latin1');
    if (text.includes('\0')) throw new UserError(`${path} is not a text file: it holds zero bytes.`);
    // A final CR waits, as its LF may be in the next chunk.
    const lines = text.split(/\r*\n|\r(?!$)/);
    rest = lines.pop() as string;
    if (rest.length > MAX_LINE_LENGTH) throw new UserError(`${path} has a line of over 1 MiB, so it is not a key log.`);
    yield lines.map(tidy);
  }
  yield [tidy(rest)];
}

/** Files that were joined carry a byte-order mark in the middle too, and DOS ends one with Ctrl-Z. */
function tidy(line: string): string {
  if (line.startsWith('\xef\xbb\xbf')) return tidy(line.slice(3));
  return line.endsWith('\r') || line.endsWith('\x1a') ? tidy(line.slice(0, -1)) : line;
}

export function readable(byteText: string): string {
  return Buffer.from(byteText, 'latin1').toString();
}

/** Trims spaces, tabs and no-break spaces. `trim` would take the byte A0 from the end of a UTF-8 letter. */
export function trimmed(byteText: string): string {
  const first = byteText.charCodeAt(0);
  const last = byteText.charCodeAt(byteText.length - 1);
  if (first > 32 && first !== 0xc2 && last > 32 && last !== 0xa0) return byteText;
  return byteText.replace(/^([ \t]|\xc2\xa0)+/, '').replace(/(?<![ \t])([ \t]|\xc2\xa0)+$/, '');
}
