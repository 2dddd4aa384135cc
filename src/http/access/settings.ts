import { cacheName } from '../../caches/settings.js';
import type { PeerAddress } from '../../client/ring.js';
import type { Field } from '../../fields/fields.js';
import { choice, Invalid, list, requiring, someText } from '../../fields/fields.js';

export const MAX_TOKEN_LENGTH = 512;
export const ACCESS_LEVELS = ['read', 'write', 'admin'] as const;
export type AccessLevel = (typeof ACCESS_LEVELS)[number];

export interface Token {
  name: string;
  token: string;
  access: AccessLevel;
  caches?: string[];
}

const secret: Field<string> = {
  schema: { type: 'string' },
  read(input) {
    const text = typeof input === 'string' ? input.trim() : '';
    if (/^[!-~]+$/.test(text) && text.length <= MAX_TOKEN_LENGTH) return text;
    throw new Invalid(`must be 1 to ${MAX_TOKEN_LENGTH} printable ASCII characters with no space.`);
  },
};

export const tokenField = requiring(
  { name: someText, token: secret, access: choice(ACCESS_LEVELS), caches: list(cacheName) },
  ['token', 'access'],
);

export const anonymousField = requiring({ access: choice(['read', 'write']), caches: list(cacheName) }, ['access']);

export interface AccessSettings {
  /** What a request with no token may do once tokens are set. */
  anonymous?: Pick<Token, 'access' | 'caches'>;
  tokens: Token[];
  host: string;
  allowedHosts: string[];
  corsOrigins: string[];
  peers: PeerAddress[];
  proxy?: string;
}
