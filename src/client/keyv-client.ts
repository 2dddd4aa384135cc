import { checkValue } from './arguments.js';
import { LarderClient } from './client.js';
import { rememberingLast } from './remember-last.js';
import type { SetResult } from './types.js';
import type { Outcome } from './wire.js';
import { isMiss, textsOf, valueIn } from './wire.js';

/** This is the type of a value that has its key, as a line of JSON, ahead of it. */
const KEYED_TYPE = 'application/x.keyv-keyed';
const MAX_TTL_MS = 1e13;
const LONG_AGO = 1e9;

/** `key` is given if the entry is stored under another name than its key. */
export interface StoredText {
  key?: string;
  text: string;
}

const readTextsOf = rememberingLast((ifTag: string | undefined, peek?: true) => textsOf({ peek, ifTag }));

const writeTextsOf = rememberingLast((tags: string | undefined, ttlMs: number | undefined = 0) => {
  const ttl = ttlMs > MAX_TTL_MS ? 'never' : ttlMs > 0 ? Math.ceil(ttlMs) / 1000 : undefined;
  return textsOf({ ttl, expiry: ttlMs < 0 ? LONG_AGO : undefined, admit: 'always', tags });
});

function storedTextIn(outcome: Outcome): StoredText | undefined {
  if (isMiss(outcome)) return undefined;
  const text = valueIn(outcome).toString();
  if (outcome.contentType !== KEYED_TYPE) return { key: undefined, text };
  const end = text.indexOf('\n');
  return { key: JSON.parse(text.slice(0, end)), text: text.slice(end + 1) };
}

/** Reads and writes Keyv's values, which are text and so need not become Buffers on the way. */
export class KeyvClient extends LarderClient {
  getText(name: string, ifTag?: string, peek?: true): Promise<StoredText | undefined> {
    return this.read(name, readTextsOf(ifTag, peek), storedTextIn);
  }

  /** Keyv expects a write to be readable afterwards, so this bypasses admission. */
  setText(name: string, key: string, value: unknown, tag: string | undefined, ttlMs: number): Promise<SetResult> {
    const texts = writeTextsOf(tag, ttlMs);
    return name === key
      ? this.write(name, checkValue(value), texts)
      : this.write(name, `${JSON.stringify(key)}\n${value}`, { ...texts, contentType: KEYED_TYPE });
  }
}
