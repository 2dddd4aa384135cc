import { timingSafeEqual } from 'node:crypto';
import { Problem } from '../../support/problem.js';
import type { AccessLevel, Token } from './settings.js';
import { MAX_TOKEN_LENGTH } from './settings.js';

/** What a caller may do. */
export class Grant {
  private readonly caches?: Set<string>;

  constructor(
    readonly access: AccessLevel,
    caches?: string[],
    readonly tokenName?: string,
    /** Whether the caller sent no token. It is asked for one, where another caller would be refused. */
    readonly isAnonymous = false,
  ) {
    this.caches = caches && new Set(caches);
  }

  get isLimited(): boolean {
    return this.caches !== undefined;
  }

  covers(cache: string): boolean {
    return this.caches === undefined || this.caches.has(cache);
  }

  hasLevel(level: AccessLevel): boolean {
    return level === 'read' || this.access === 'admin' || this.access === level;
  }

  requireLevel(level: AccessLevel): void {
    if (!this.hasLevel(level)) this.refuse(`This needs ${level} access, and the token has ${this.access}.`);
  }

  requireCache(cache: string): void {
    if (!this.covers(cache)) this.refuse(`The token does not cover the cache ${cache}.`);
  }

  private refuse(detail: string): never {
    throw this.isAnonymous ? tokenNeeded() : new Problem('forbidden', detail);
  }
}

/** Each scheme has a line of its own, and Basic comes first, since Maven looks no further. */
const CHALLENGE = ['WWW-Authenticate', 'Basic realm="larder"', 'WWW-Authenticate', 'Bearer realm="larder"'];

const tokenNeeded = () =>
  new Problem('unauthorized', 'Send a token, as "Authorization: Bearer" or as the Basic password.', CHALLENGE);

/** Writes a secret at a fixed width, so that comparing reveals neither its text nor its length. */
function pad(secret: string, target: Buffer = Buffer.alloc(MAX_TOKEN_LENGTH + 2)): Buffer {
  target.fill(0).writeUInt16LE(Math.min(secret.length, 0xffff));
  target.write(secret, 2, 'latin1');
  return target;
}

export class Tokens {
  private readonly known: { padded: Buffer; grant: Grant }[];
  private readonly presented = pad('');

  constructor(tokens: Token[]) {
    this.known = tokens.map(({ name, token, access, caches }) => ({
      padded: pad(token),
      grant: new Grant(access, caches, name),
    }));
  }

  authenticate(authorization = ''): Grant {
    const secret = secretIn(authorization);
    if (secret === undefined) throw tokenNeeded();
    pad(secret, this.presented);
    let found: Grant | undefined;
    for (const { padded, grant } of this.known) if (timingSafeEqual(padded, this.presented)) found = grant;
    if (found === undefined)
      throw new Problem('unauthorized', 'The token is not one that this server knows.', CHALLENGE);
    return found;
  }
}

function secretIn(authorization: string): string | undefined {
  const match = /^(?:(bearer)|basic) +(\S+)$/i.exec(authorization);
  if (match === null || match[1] !== undefined) return match?.[2];
  // Node reads the URL-safe alphabet too, which Bazel sends.
  const pair = Buffer.from(match[2], 'base64').toString('latin1');
  return pair.includes(':') ? pair.slice(pair.indexOf(':') + 1) : undefined;
}
