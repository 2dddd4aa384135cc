import { looseName } from '../fields/fields.js';
import { quote } from '../support/problem.js';
import { readable, trimmed } from './lines.js';

export const TRACE_FORMATS = ['lines', 'csv', 'log', 'w3c', 'json', 'redis'] as const;
export type TraceFormat = (typeof TRACE_FORMATS)[number];

export interface TraceOptions {
  format?: TraceFormat;
  column?: string;
  bytesColumn?: string;
  header?: boolean;
}

/** This is a file as its format's reader gets it. All text has one character for each byte of UTF-8. */
export interface Input extends TraceOptions {
  path: string;
  /** These are the first lines that are not blank. */
  sample: string[];
  lines: AsyncIterable<string[]>;
  /** `bytes` is as the file writes it. */
  add(key: string, bytes?: string): void;
}

export interface Reading {
  /** This is how the file was read, to follow "as". */
  description: string;
  /** These are lines that hold no read of a key. */
  skipped: number;
}

/** Passes each line that is not blank to `read`, which says whether it understood it. Gives the count of the others. */
export async function eachLine({ lines }: Input, read: (line: string) => unknown): Promise<number> {
  let skipped = 0;
  for await (const batch of lines) {
    for (const line of batch) {
      const text = trimmed(line);
      if (text !== '' && !read(text)) skipped++;
    }
  }
  return skipped;
}

export const isMost = (sample: string[], pattern: RegExp): boolean =>
  sample.filter((line) => pattern.test(line)).length * 2 > sample.length;

export const listed = (names: string[]): string =>
  names
    .slice(0, 16)
    .map((name) => quote(readable(name)))
    .join(', ');

export const isNamed = (name: string, wanted: string): boolean => looseName(readable(name)) === looseName(wanted);

export const isSizeName = (name: string): boolean =>
  /^(bytes|size|scbytes|bytessent|bodybytessent|contentlength)$/.test(looseName(name));

export const isRead = (method: string): boolean => method === 'GET' || method === 'HEAD';

export const isMethodName = (name: string): boolean =>
  /^((http|req|request|cs)\.?)*(method|verb)$/.test(looseName(name));

/** A field called method may hold something else, so only HTTP's own words make a record a write. */
export const isWrite = (method: unknown): boolean =>
  typeof method === 'string' &&
  /^\s*(PUT|POST|PATCH|DELETE|OPTIONS|PURGE|PROPFIND|MKCOL|CONNECT|TRACE)\s*$/i.test(method);
