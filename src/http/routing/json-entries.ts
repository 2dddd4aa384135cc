import { isUtf8 } from 'node:buffer';
import type { Entry } from '../../caches/entry.js';
import type { Attributes } from '../../store/attributes.js';
import { ExternalValue, LostValueError } from '../../store/storage.js';
import { bytesOf } from '../../store/store.js';
import type { Eventually } from '../../support/streams.js';

// JSON is built here as "byte text", one character for each byte of UTF-8. Values then go from the store to the
// socket without being decoded and encoded again.

export const DEFAULT_TYPE = 'application/octet-stream';
const NEEDS_CARE = /[^ !#-[\]-~]/;
const NOT_ASCII = /[\x80-\xff]/;

export function byteJson(value: unknown): string {
  return Buffer.from(JSON.stringify(value)).toString('latin1');
}

/** Returns `"value":…` for UTF-8, and `"base64":…` for other bytes. */
export function valueField(byteText: string): string {
  if (!NEEDS_CARE.test(byteText)) return `"value":"${byteText}"`;
  if (NOT_ASCII.test(byteText)) {
    const bytes = Buffer.from(byteText, 'latin1');
    if (!isUtf8(bytes)) return `"base64":"${bytes.toString('base64')}"`;
  }
  return `"value":${JSON.stringify(byteText)}`;
}

let lastAttributes: Attributes | undefined;
let lastFields = '';

export function attributeFields(attributes: Attributes): string {
  if (attributes !== lastAttributes) {
    const { contentType = DEFAULT_TYPE, contentEncoding } = attributes;
    lastAttributes = attributes;
    lastFields = byteJson({ contentType, contentEncoding }).slice(1, -1);
  }
  return lastFields;
}

/** Gives undefined if the value turns out to be lost. */
export function byteTextOf(value: Entry['value']): Eventually<string | undefined> {
  if (!(value instanceof ExternalValue)) return bytesOf(value).toString('latin1');
  return value.readAll().then(
    (bytes) => bytes.toString('latin1'),
    (error) => (error instanceof LostValueError ? undefined : Promise.reject(error)),
  );
}
