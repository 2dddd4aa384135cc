import type { Answer } from './transport.js';

const MAX_HEAD_BYTES = 128 * 1024;
const NO_BYTES: Buffer = Buffer.alloc(0);

const END_OF_LINE = Buffer.from('\r\n');
const END_OF_HEAD = Buffer.from('\r\n\r\n');
/** Larder's usual names are listed, since lowering a name costs more than finding it here. */
const LOWER_NAMES = new Map(
  ['ETag', 'Content-Type', 'Content-Length', 'Date', 'Larder-TTL'].map((name) => [name, name.toLowerCase()]),
);

type Part = 'head' | 'body' | 'chunk size' | 'chunk' | 'trailers' | 'done';

/** Reads one HTTP/1.1 answer from a connection's bytes. It throws for bytes that are not one. */
export class AnswerParser {
  hasBegun = false;
  /** Whether the connection can carry another request afterwards. */
  keepsAlive = true;
  private part: Part = 'head';
  private status = 0;
  private headers: Answer['headers'] = {};
  private readonly body: Buffer[] = [];
  /** The start of a head or a line whose end has not arrived. */
  private unread = NO_BYTES;
  /** What is left of the body or of the chunk. It is Infinity for a body that ends with its connection. */
  private left = 0;

  constructor(private readonly hasNoBody: boolean) {}

  /** Returns the answer once it is whole. The caller may reuse `arrived` afterwards. */
  take(arrived: Buffer): Answer | undefined {
    const bytes = this.unread.length === 0 ? arrived : Buffer.concat([this.unread, arrived]);
    let at = 0;
    this.hasBegun = true;
    while (at < bytes.length && this.part !== 'done') {
      if (this.part === 'body' || this.part === 'chunk') {
        const end = Math.min(bytes.length, at + this.left);
        this.body.push(Buffer.from(bytes.subarray(at, end)));
        this.left -= end - at;
        at = end;
        if (this.left === 0) this.part = this.part === 'body' ? 'done' : 'chunk size';
        continue;
      }
      const mark = this.part === 'head' ? END_OF_HEAD : END_OF_LINE;
      const end = bytes.indexOf(mark, at);
      if (end < 0) break;
      this.readText(bytes.toString('latin1', at, end));
      at = end + mark.length;
    }
    this.unread = at === bytes.length ? NO_BYTES : Buffer.from(bytes.subarray(at));
    if (this.unread.length > MAX_HEAD_BYTES) throw new Error('the head of the answer is too long');
    if (this.part !== 'done') return undefined;
    this.keepsAlive &&= at === bytes.length;
    return this.answer;
  }

  /** Returns the answer if the end of the connection completes it. */
  end(): Answer | undefined {
    return this.left === Infinity ? this.answer : undefined;
  }

  private get answer(): Answer {
    const { status, headers, body } = this;
    return { status, headers, body: body.length === 1 ? body[0] : Buffer.concat(body) };
  }

  private readText(text: string): void {
    if (this.part === 'head') this.readHead(text);
    else if (this.part === 'trailers') this.part = text === '' ? 'done' : 'trailers';
    // The empty line is the one that ends a chunk.
    else if (text !== '') {
      if (!/^[0-9a-f]{1,12}($|[; ])/i.test(text)) throw new Error('a chunk of the answer has no size');
      this.left = Number.parseInt(text, 16);
      this.part = this.left === 0 ? 'trailers' : 'chunk';
    }
  }

  private readHead(head: string): void {
    if (!/^HTTP\/1\.[01] \d{3}/.test(head)) throw new Error('the answer is not HTTP');
    const status = Number(head.slice(9, 12));
    if (status < 200) return;
    const headers: Answer['headers'] = {};
    for (let start = head.indexOf('\r\n'); start >= 0; ) {
      const end = head.indexOf('\r\n', start + 2);
      const line = head.slice(start + 2, end < 0 ? head.length : end);
      const colon = line.indexOf(':');
      const name = line.slice(0, colon);
      headers[LOWER_NAMES.get(name) ?? name.toLowerCase()] = line.slice(colon + 1).trim();
      start = end;
    }
    const { connection, 'content-length': length, 'transfer-encoding': coding } = headers;
    if (length !== undefined && !/^\d{1,15}$/.test(length)) throw new Error('the length of the answer is not a number');
    const isEmpty = this.hasNoBody || status === 204 || status === 304;
    this.status = status;
    this.headers = headers;
    this.left = isEmpty || coding !== undefined ? 0 : Number(length ?? Infinity);
    if (!isEmpty && coding !== undefined) this.part = 'chunk size';
    else this.part = this.left === 0 ? 'done' : 'body';
    this.keepsAlive =
      head[7] === '1' && this.left !== Infinity && !(connection !== undefined && /close/i.test(connection));
  }
}
