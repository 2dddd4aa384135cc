import { createHash } from 'node:crypto';
import { LarderError } from './errors.js';
import { rememberingLast } from './remember-last.js';

// These functions map Keyv's keys to Larder's. Keyv 5 gives a store `namespace:key`, or the bare key with useKeyPrefix
// off, and tells it the namespace. Keyv 6 gives `namespace::key`, and does not tell it the namespace.

const MAX_KEY_BYTES = 1024;
const KEPT_LENGTH = 200;
export const KEYV_6_SEPARATOR = '::';
/** Marks what Keyv 5 stores under no namespace. No namespace has this tag. */
export const UNNAMED_TAG = '(keyv)';

export interface KeyMapping {
  key: string;
  tag?: string;
  /**
   * This is where an earlier adapter, or Keyv 5, would have put it. Only an entry with that tag is this namespace's.
   */
  former?: { key: string; ifTag: string };
}

/** A namespace is marked by a tag, because the key prefix `a:` would also match the namespace `a:b`. */
export const tagOf = rememberingLast((namespace: string): string =>
  /^[\w.:-]{1,64}$/.test(namespace) ? namespace : createHash('sha256').update(namespace).digest('base64url'),
);

export const barePrefixOf = (namespace: string): string => `[${tagOf(namespace)}]`;

function isStorable(key: string): boolean {
  return (
    key !== '' && key.isWellFormed() && (key.length * 3 <= MAX_KEY_BYTES || Buffer.byteLength(key) <= MAX_KEY_BYTES)
  );
}

/** Returns what every stored name that stands for a key with this start begins with. */
export const keptStartOf = (key: string): string => key.slice(0, KEPT_LENGTH).toWellFormed();

/**
 * A key that Larder cannot take is stored under its start and its hash. The whole key is then stored with the value.
 */
export function storedNameOf(key: string): string {
  return isStorable(key)
    ? key
    : `${keptStartOf(key)}#${createHash('sha256').update(key, 'utf16le').digest('base64url')}`;
}

function formerly(key: string, namespace: string): KeyMapping['former'] {
  return isStorable(key) ? { key, ifTag: tagOf(namespace) } : undefined;
}

/** `namespaces` are those of all the Keyvs that use the store. */
export function mapKeyv5Key(key: string, namespaces: (string | undefined)[]): KeyMapping {
  let owner = '';
  for (const namespace of namespaces)
    if (namespace && namespace.length > owner.length && key[namespace.length] === ':' && key.startsWith(namespace))
      owner = namespace;
  if (owner !== '') return { key, tag: tagOf(owner) };
  const [only] = namespaces;
  if (only === undefined || namespaces.includes(undefined)) return { key, tag: UNNAMED_TAG };
  if (namespaces.length > 1) throw sharedStore('tell whose key this is with useKeyPrefix off');
  return { key: barePrefixOf(only) + key, tag: tagOf(only), former: formerly(key, only) };
}

export function mapKeyv6Key(key: string): KeyMapping {
  const end = key.indexOf(KEYV_6_SEPARATOR);
  return end <= 0 ? { key } : { key, former: formerly(key.slice(0, end) + key.slice(end + 1), key.slice(0, end)) };
}

export function sharedStore(what: string): LarderError {
  return new LarderError(
    'bad_request',
    `Keyv 5 does not let a store that namespaces share ${what}. Give each its own KeyvLarder.`,
  );
}
